//! What a message through a `Chan` costs.

use divan::Bencher;
use divan::counter::BytesCount;
use multi_proc::prelude::*;
use serde_bytes::ByteBuf;

const SIZES: [usize; 3] = [8, 1 << 10, 1 << 20];

fn main() {
    divan::main();
}

/// The codec and the ring alone: one thread is at both ends, so nobody waits.
#[divan::bench(args = SIZES)]
fn send_and_recv(bencher: Bencher, size: usize) {
    let chan = Chan::<ByteBuf>::new().unwrap();
    let message = ByteBuf::from(vec![7; size]);
    bencher.counter(BytesCount::new(size)).bench_local(|| {
        chan.send(&message).unwrap();
        assert_eq!(chan.recv().unwrap().len(), size);
    });
}

/// To another process and back.
#[divan::bench(args = SIZES, min_time = 0.2)]
fn round_trip(bencher: Bencher, size: usize) {
    let [there, back] = [(); 2].map(|()| Chan::<ByteBuf>::new().unwrap());
    let message = ByteBuf::from(vec![7; size]);
    let echoed = Processes::new().scope(|g| {
        g.spawn(|_| {
            while let Ok(message) = there.recv() {
                back.send(&message)?;
            }
            Ok(())
        });
        let ended = g.done();
        bencher.counter(BytesCount::new(2 * size)).bench_local(|| {
            there.send(&message).unwrap();
            assert_eq!(back.recv_until(&ended).unwrap().len(), size);
        });
        there.close();
    });
    echoed.unwrap();
}
