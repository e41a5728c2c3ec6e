//! What it costs to start a group of empty tasks and wait for it.

use divan::Bencher;
use divan::counter::ItemsCount;
use multi_core::{Backend, Group};
use multi_proc::Processes;
use multi_pthread::Pthreads;
use multi_thread::Threads;
use std::thread;

const TASKS: [usize; 3] = [1, 4, 64];

fn main() {
    divan::main();
}

#[divan::bench(types = [Threads, Pthreads, Processes], args = TASKS)]
fn scope<B: Backend<usize> + Default>(bencher: Bencher, tasks: usize) {
    bencher.counter(ItemsCount::new(tasks)).bench_local(|| {
        let values = B::default().scope(|g| {
            for index in 0..tasks {
                g.spawn(move |_| Ok(index));
            }
        });
        assert!(values.unwrap().into_iter().eq(0..tasks));
    });
}

#[divan::bench(args = TASKS)]
fn std_scope(bencher: Bencher, tasks: usize) {
    bencher.counter(ItemsCount::new(tasks)).bench_local(|| {
        thread::scope(|s| {
            let handles: Vec<_> = (0..tasks).map(|index| s.spawn(move || index)).collect();
            assert!(handles.into_iter().map(|h| h.join().unwrap()).eq(0..tasks));
        });
    });
}

#[divan::bench(types = [Threads, Pthreads, Processes], args = [100, 100_000])]
fn map<B: Backend<usize> + Default>(bencher: Bencher, items: usize) {
    bencher.counter(ItemsCount::new(items)).bench_local(|| {
        let results = B::default().map(0..items, |_, item| Ok(item));
        assert!(results.into_iter().map(Result::unwrap).eq(0..items));
    });
}
