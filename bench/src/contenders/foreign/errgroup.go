// Groups of empty tasks that write their values into slots. Arguments: tasks, repeats.
package main

import (
	"bufio"
	"context"
	"fmt"
	"os"
	"strconv"
	"time"

	"golang.org/x/sync/errgroup"
)

func group(count int) []int {
	slots := make([]int, count)
	g, _ := errgroup.WithContext(context.Background())
	for i := range slots {
		index := i
		g.Go(func() error {
			slots[index] = index + 1
			return nil
		})
	}
	if err := g.Wait(); err != nil {
		panic(err)
	}
	return slots
}

func main() {
	count, _ := strconv.Atoi(os.Args[1])
	repeats, _ := strconv.Atoi(os.Args[2])
	for in := bufio.NewScanner(os.Stdin); in.Scan(); {
		var total time.Duration
		values := make([]any, 0, count*repeats)
		group(count)
		for repeat := 0; repeat < repeats; repeat++ {
			start := time.Now()
			slots := group(count)
			total += time.Since(start)
			for _, value := range slots {
				values = append(values, value)
			}
		}
		fmt.Println(append([]any{total.Nanoseconds()}, values...)...)
	}
}
