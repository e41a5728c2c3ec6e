//! `Chan` between the threads of one process.

use std::sync::{Barrier, mpsc};
use std::thread;
use std::time::Duration;

use multi_core::backend::is_cancellation;
use multi_core::{Cancelled, Context};
use multi_proc::{Chan, RecvError, RecvTimeoutError, SendError, TryRecvError, TrySendError};
use serde::{Deserialize, Deserializer, Serialize, Serializer, ser::SerializeTuple};
use serde_bytes::{ByteBuf, Bytes};

/// Runs `test`, and fails if it hangs.
fn bounded(test: impl FnOnce() + Send + 'static) {
    let (alive, ended) = mpsc::channel::<()>();
    let runner = thread::spawn(move || {
        let _alive = alive;
        test();
    });
    let waited = ended.recv_timeout(Duration::from_secs(60));
    assert_eq!(waited, Err(mpsc::RecvTimeoutError::Disconnected), "hung");
    runner.join().unwrap();
}

fn noise(seed: u64, len: usize) -> ByteBuf {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    ByteBuf::from(bytes)
}

fn full_chan() -> Chan<u8> {
    let chan = Chan::with_capacity(64).unwrap();
    while chan.try_send(&0).is_ok() {}
    assert_eq!(chan.try_send(&0), Err(TrySendError::Full));
    chan
}

#[test]
fn a_handle_is_shareable_whatever_it_carries() {
    fn shareable<T: Clone + Send + Sync>(chan: T) -> T {
        chan.clone()
    }
    let chan = shareable(Chan::<std::rc::Rc<u8>>::new().unwrap());
    assert!(!chan.is_closed());
}

#[test]
fn messages_are_delivered_before_a_close_is_reported() {
    let chan = Chan::new().unwrap();
    assert_eq!(chan.try_recv(), Err(TryRecvError::Empty));
    (0..4).for_each(|n| chan.send(&n).unwrap());
    chan.clone().close();
    chan.close();
    assert_eq!(chan.send(&9), Err(SendError::Closed));
    assert_eq!(chan.try_send(&9), Err(TrySendError::Closed));
    assert_eq!(chan.try_recv(), Ok(0));
    assert_eq!(chan.recv_timeout(Duration::ZERO), Ok(1));
    assert_eq!(chan.iter().collect::<Vec<_>>(), [2, 3]);
    assert_eq!(chan.recv(), Err(RecvError::Closed));
    assert_eq!(chan.try_recv(), Err(TryRecvError::Closed));
    assert_eq!(
        chan.recv_timeout(Duration::MAX),
        Err(RecvTimeoutError::Closed)
    );
}

#[test]
fn messages_are_delivered_before_a_cancellation_is_reported() {
    let (chan, context) = (Chan::new().unwrap(), Context::new());
    (0..3).for_each(|n| chan.send_until(&context, &n).unwrap());
    context.cancel();
    let refused = chan.send_until(&context, &9).unwrap_err();
    assert!(is_cancellation(&refused.into()));
    assert_eq!(chan.iter_until(&context).collect::<Vec<_>>(), [0, 1, 2]);
    let error = anyhow::Error::from(chan.recv_until(&context).unwrap_err());
    assert!(error.chain().any(|link| link.is::<Cancelled>()));
}

#[test]
fn an_empty_channel_times_out() {
    let chan = Chan::<()>::new().unwrap();
    for timeout in [Duration::ZERO, Duration::from_millis(30)] {
        let start = std::time::Instant::now();
        assert_eq!(chan.recv_timeout(timeout), Err(RecvTimeoutError::Timeout));
        assert!(start.elapsed() >= timeout);
    }
    chan.send(&()).unwrap();
    assert_eq!(chan.recv_timeout(Duration::MAX), Ok(()));
}

#[test]
fn a_close_or_a_cancellation_ends_every_wait() {
    bounded(|| {
        for round in 0..100 {
            let (empty, full) = (Chan::<u8>::new().unwrap(), full_chan());
            let (context, start) = (Context::new(), Barrier::new(3));
            let (received, sent) = thread::scope(|s| {
                let receiver = s.spawn(|| (start.wait(), empty.recv_until(&context)).1);
                let sender = s.spawn(|| (start.wait(), full.send_until(&context, &1)).1);
                start.wait();
                // Catch them before, while and after they spin.
                thread::sleep(Duration::from_micros(round * 10));
                if round % 2 == 0 {
                    context.cancel();
                } else {
                    empty.close();
                    full.close();
                }
                (receiver.join().unwrap(), sender.join().unwrap())
            });
            match (round % 2, received, sent) {
                (0, Err(RecvError::Cancelled(_)), Err(SendError::Cancelled(_))) => {}
                (1, Err(RecvError::Closed), Err(SendError::Closed)) => {}
                other => panic!("{other:?}"),
            }
        }
    });
}

#[test]
fn a_message_that_can_never_fit_is_refused_with_both_sizes_even_when_full() {
    let chan = Chan::with_capacity(100).unwrap();
    chan.send(&noise(0, 99)).unwrap();
    let (size, capacity) = (101, 100);
    let error = chan.send(&noise(0, 100)).unwrap_err();
    assert_eq!(error, SendError::TooLarge { size, capacity });
    assert!(
        error
            .to_string()
            .contains("101 bytes can never fit a channel of 100 bytes")
    );
    assert_eq!(
        chan.try_send(&noise(0, 100)),
        Err(TrySendError::TooLarge { size, capacity })
    );
    assert_eq!(chan.try_recv(), Ok(noise(0, 99)));
}

#[test]
fn a_byte_fits_a_capacity_of_one() {
    let chan = Chan::with_capacity(1).unwrap();
    chan.send(&u8::MAX).unwrap();
    assert_eq!(chan.recv(), Ok(u8::MAX));
}

#[test]
fn the_largest_message_fits_wherever_the_last_one_ended() {
    for capacity in (20_000..20_009).chain([(64 << 10) - 24, 200_001]) {
        let chan = Chan::with_capacity(capacity).unwrap();
        for step in 0..20 {
            // The length of a long byte string takes three bytes.
            for message in [noise(1, step * 7), noise(2, capacity - 3)] {
                chan.try_send(&message).unwrap();
                assert!(chan.try_recv().unwrap() == message);
            }
        }
    }
}

#[test]
fn the_default_channel_takes_16_mib_at_once() {
    let (chan, message) = (Chan::new().unwrap(), noise(3, 16 << 20));
    chan.try_send(&message).unwrap();
    assert!(chan.recv().unwrap() == message);
}

#[test]
fn an_impossible_capacity_is_an_error() {
    for bytes in [0, usize::MAX] {
        let error = Chan::<u8>::with_capacity(bytes).unwrap_err();
        assert_eq!(error.kind(), std::io::ErrorKind::InvalidInput);
    }
}

#[test]
fn it_behaves_as_a_plain_queue() {
    for seed in 0..40 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let capacity = rng.usize(40..300_000);
        let chan = Chan::with_capacity(capacity).unwrap();
        let mut plain = std::collections::VecDeque::new();
        for _ in 0..300 {
            if rng.bool() {
                assert!(chan.try_recv().ok() == plain.pop_front(), "seed {seed}");
                continue;
            }
            let mut part = || noise(rng.u64(..), rng.usize(..capacity / 3) >> rng.u8(..8));
            let message = (part(), part());
            match chan.try_send(&message) {
                Ok(()) => plain.push_back(message),
                Err(error) => assert!(error == TrySendError::Full && !plain.is_empty()),
            }
        }
    }
}

#[test]
fn many_senders_and_receivers_share_every_message_once_and_in_order() {
    const SENDERS: u64 = 4;
    let payload = |n: u64| noise(n, if n % 16 == 1 { 20_000 } else { n as usize % 50 });
    bounded(move || {
        for capacity in [21_000, 1 << 20] {
            let (chan, count) = (Chan::with_capacity(capacity).unwrap(), 2000);
            let receive = || {
                let (mut next, mut seen) = ([0; SENDERS as usize], Vec::new());
                for (sender, n, bytes) in &chan {
                    assert!(n >= next[sender as usize] && payload(n) == bytes);
                    next[sender as usize] = n + 1;
                    seen.push(sender * count + n);
                }
                seen
            };
            let send =
                |sender| (0..count).for_each(|n| chan.send(&(sender, n, payload(n))).unwrap());
            let mut seen: Vec<u64> = thread::scope(|s| {
                let receivers = [(); 4].map(|()| s.spawn(receive));
                thread::scope(|s| (0..SENDERS).for_each(|it| drop(s.spawn(move || send(it)))));
                chan.close();
                receivers
                    .into_iter()
                    .flat_map(|it| it.join().unwrap())
                    .collect()
            });
            seen.sort_unstable();
            assert!(seen.into_iter().eq(0..SENDERS * count));
        }
    });
}

#[test]
fn a_send_that_races_a_close_is_either_received_or_refused() {
    bounded(|| {
        for _ in 0..200 {
            let chan = Chan::with_capacity(4096).unwrap();
            thread::scope(|s| {
                let sender = s.spawn(|| (0..).take_while(|n| chan.send(n).is_ok()).count());
                assert_eq!(chan.recv(), Ok(0u64));
                chan.close();
                assert_eq!(1 + chan.iter().count(), sender.join().unwrap());
            });
        }
    });
}

#[test]
fn try_send_does_not_mistake_other_senders_for_a_full_channel() {
    let chan = Chan::new().unwrap();
    thread::scope(|s| {
        for _ in 0..4 {
            s.spawn(|| (0..5000).for_each(|n| chan.try_send(&n).unwrap()));
        }
    });
    chan.close();
    assert_eq!(chan.iter().count(), 20_000);
}

/// Runs `hook` in its `Serialize`, after its bytes have been written.
struct Hooked {
    bytes: ByteBuf,
    hook: Box<dyn Fn() + Send + Sync>,
}

/// Below and above the size at which bytes go straight into the ring.
const SIZES: [usize; 2] = [10, 100_000];

fn hooked(len: usize, hook: impl Fn() + Send + Sync + 'static) -> Hooked {
    let (bytes, hook) = (noise(len as u64, len), Box::new(hook));
    Hooked { bytes, hook }
}

fn once(hook: impl FnOnce() + Send + 'static) -> impl Fn() + Send + Sync {
    let hook = std::sync::Mutex::new(Some(hook));
    move || hook.lock().unwrap().take().map_or((), |hook| hook())
}

impl Serialize for Hooked {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut tuple = serializer.serialize_tuple(1)?;
        tuple.serialize_element(Bytes::new(&self.bytes))?;
        (self.hook)();
        tuple.end()
    }
}

impl<'de> Deserialize<'de> for Hooked {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let ((bytes,), hook) = (Deserialize::deserialize(deserializer)?, Box::new(|| ()));
        Ok(Self { bytes, hook })
    }
}

fn assert_holds(chan: &Chan<Hooked>, lens: &[usize]) {
    for &len in lens {
        assert!(chan.try_recv().unwrap().bytes == noise(len as u64, len));
    }
    assert_eq!(chan.try_recv().err(), Some(TryRecvError::Empty));
}

#[test]
fn a_panic_in_serialize_sends_nothing_and_blocks_nobody() {
    bounded(|| {
        for len in SIZES {
            let chan = Chan::new().unwrap();
            let send = || chan.send(&hooked(len, || panic!("on purpose")));
            assert!(thread::scope(|s| s.spawn(send).join()).is_err());
            chan.send(&hooked(5, || ())).unwrap();
            assert_holds(&chan, &[5]);
        }
    });
}

#[test]
fn serialize_may_send_on_the_same_channel() {
    bounded(|| {
        for (outer, inner) in SIZES.into_iter().flat_map(|a| SIZES.map(|b| (a, b + 1))) {
            let chan = Chan::new().unwrap();
            let again = chan.clone();
            let hook = once(move || again.send(&hooked(inner, || ())).unwrap());
            chan.send(&hooked(outer, hook)).unwrap();
            assert_holds(&chan, &[inner, outer]);
        }
    });
}

#[test]
fn a_slow_serialize_holds_up_nobody() {
    bounded(|| {
        for len in SIZES {
            let chan = Chan::new().unwrap();
            let meet = std::sync::Arc::new(Barrier::new(2));
            let inside = meet.clone();
            let slow = hooked(len, once(move || _ = (inside.wait(), inside.wait())));
            thread::scope(|s| {
                s.spawn(|| chan.send(&slow).unwrap());
                meet.wait();
                chan.send(&hooked(50_000, || ())).unwrap();
                assert_holds(&chan, &[50_000]);
                meet.wait();
            });
            assert_holds(&chan, &[len]);
        }
    });
}

#[test]
fn a_close_during_serialize_refuses_the_message() {
    for len in SIZES {
        let chan = Chan::new().unwrap();
        let again = chan.clone();
        let sent = chan.send(&hooked(len, move || again.close()));
        assert_eq!(sent, Err(SendError::Closed));
        assert_eq!(chan.try_recv().err(), Some(TryRecvError::Closed));
    }
}

/// A number whose `Deserialize` fails on 1, panics on 2, and on 3 adds the next message to it.
#[derive(Debug, PartialEq, Serialize)]
struct Picky(u8);

thread_local! {
    static PICKY: Chan<Picky> = Chan::new().unwrap();
}

impl<'de> Deserialize<'de> for Picky {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match u8::deserialize(deserializer)? {
            1 => Err(serde::de::Error::custom("not one")),
            2 => panic!("on purpose"),
            3 => Ok(Self(3 + PICKY.with(Chan::try_recv).unwrap().0)),
            n => Ok(Self(n)),
        }
    }
}

#[test]
fn deserialize_may_fail_panic_or_receive_and_costs_only_its_own_message() {
    let chan = PICKY.with(Chan::clone);
    for n in [1, 2, 3, 10, 1, 20] {
        chan.send(&Picky(n)).unwrap();
    }
    let error = chan.recv().unwrap_err();
    assert!(matches!(error, RecvError::Codec(_)) && error.to_string().contains("not one"));
    assert!(std::panic::catch_unwind(|| chan.recv()).is_err());
    assert_eq!(chan.recv(), Ok(Picky(13)));
    let panic = std::panic::catch_unwind(|| chan.iter().next()).unwrap_err();
    assert!(panic.downcast_ref::<String>().unwrap().contains("not one"));
    assert_eq!(chan.recv(), Ok(Picky(20)));
}

#[test]
fn a_small_type_arrives_however_long_its_encoding() {
    /// Writes that many bytes one by one, and expects no error.
    #[derive(Debug, PartialEq, serde::Deserialize)]
    #[serde(from = "Vec<u8>")]
    struct Count(u8);
    impl From<Vec<u8>> for Count {
        fn from(bytes: Vec<u8>) -> Self {
            assert!(bytes.iter().copied().eq(0..bytes.len() as u8));
            Self(bytes.len() as u8)
        }
    }
    impl serde::Serialize for Count {
        fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            use serde::ser::SerializeSeq;
            let mut seq = serializer.serialize_seq(Some(self.0.into()))?;
            (0..self.0).for_each(|byte| seq.serialize_element(&byte).unwrap());
            seq.end()
        }
    }
    // Small enough for frames to wrap, and with two in it, so that the second is known of.
    let chan = Chan::with_capacity(168).unwrap();
    for len in (0..40).cycle().take(400) {
        let sent = [Count(len), Count(len / 2)];
        sent.iter().for_each(|it| chan.try_send(it).unwrap());
        assert_eq!([(); 2].map(|()| chan.try_recv().unwrap()), sent);
    }
}
