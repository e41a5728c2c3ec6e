//! What a message costs in the codec and the ring alone: one thread is at both ends, so nobody
//! waits. `cargo xtask bench` times everything that involves the scheduler.

use divan::Bencher;
use divan::counter::BytesCount;
use multi_proc::prelude::*;
use serde_bytes::ByteBuf;

const SIZES: [usize; 3] = [8, 1 << 10, 1 << 20];

fn main() {
    divan::main();
}

#[divan::bench(args = SIZES)]
fn send_and_recv(bencher: Bencher, size: usize) {
    let chan = Chan::<ByteBuf>::new().unwrap();
    let message = ByteBuf::from(vec![7; size]);
    bencher.counter(BytesCount::new(size)).bench_local(|| {
        chan.send(&message).unwrap();
        assert_eq!(chan.recv().unwrap().len(), size);
    });
}
