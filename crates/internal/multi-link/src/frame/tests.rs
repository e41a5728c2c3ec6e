use super::*;
use crate::Writer;
use crate::ring::{Cursors, Ring};
use multi_os::Mapping;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

const LIMIT: usize = 1300;

/// Each with its body and its bulk.
type Messages = Vec<(Head, Vec<u8>, Vec<u8>)>;

fn small_rings() -> [Ring; 3] {
    let mapping = Arc::new(Mapping::anonymous(4096).unwrap());
    [(); 3].map(|()| Ring::new(Arc::clone(&mapping), 0, size_of::<Cursors>(), 128))
}

/// The messages, where each ends, and their bytes. Some are preceded by parts of a value.
fn random_messages(rng: &mut fastrand::Rng) -> (Messages, Vec<usize>, Vec<u8>) {
    let (mut messages, mut ends, mut stream) = (Vec::new(), Vec::new(), Vec::new());
    for job in 0..rng.u64(1..8) {
        let last = Tag::ALL[rng.usize(Tag::Bulk as usize..Tag::ALL.len())];
        let (mut body, mut bulk) = (Vec::new(), Vec::new());
        for tag in [Tag::Part, Tag::Bulk, last]
            .into_iter()
            .skip(rng.usize(..3))
        {
            let most = [20, 400][rng.usize(..2)];
            let bytes: Vec<u8> = (0..rng.usize(..most)).map(|_| rng.u8(..)).collect();
            let head = Head {
                tag,
                descriptors: rng.u8(..) * rng.u8(..2),
                was_quiet: rng.bool(),
                len: bytes.len(),
                job,
                at: rng.u64(..),
            };
            stream.extend(head.to_words().iter().flatten().chain(&bytes));
            match tag {
                Tag::Part => body = bytes,
                Tag::Bulk => bulk = bytes,
                Tag::Reply | Tag::Value => {
                    messages.push((head, [&body[..], &bytes].concat(), bulk.clone()))
                }
                _ => messages.push((head, bytes, Vec::new())),
            }
        }
        ends.push(stream.len());
    }
    (messages, ends, stream)
}

fn next(inbox: &mut Inbox) -> Result<Option<Frame>, Broken> {
    let short = inbox.next_short(LIMIT);
    short.map_or_else(
        || inbox.next(LIMIT),
        |(head, it)| Ok(Some((head, it.into()))),
    )
}

/// Sends `stream` through the ring in random pieces, until the inbox objects.
fn pass(rng: &mut fastrand::Rng, mut stream: &[u8], got: &mut Messages) -> Result<(), Broken> {
    let [ours, theirs, _] = small_rings();
    let (mut writer, mut inbox) = (Writer::new(ours), Inbox::new(Reader::new(theirs)));
    while !stream.is_empty() {
        let len = rng.usize(1..=writer.room(usize::MAX).unwrap().min(stream.len()));
        writer.put(stream.split_off(..len).unwrap());
        writer.publish();
        inbox.look()?;
        while let Some((head, message)) = next(&mut inbox)? {
            let bulk = message.extras().bulk.to_vec();
            got.push((head, message.body.into_vec(), bulk));
        }
    }
    Ok(())
}

#[test]
fn a_stream_cut_anywhere_gives_exactly_its_whole_messages() {
    for seed in 0..3000 {
        let (mut rng, mut got) = (fastrand::Rng::with_seed(seed), Vec::new());
        let (mut messages, ends, stream) = random_messages(&mut rng);
        let cut = [stream.len(), rng.usize(..stream.len())][rng.usize(..2)];
        messages.truncate(ends.partition_point(|&end| end <= cut));
        assert_eq!(
            pass(&mut rng, &stream[..cut], &mut got),
            Ok(()),
            "seed {seed}"
        );
        assert_eq!(got, messages, "seed {seed}");
    }
}

#[test]
fn random_bytes_never_give_a_message_over_its_limit() {
    let mut refused = 0;
    for seed in 0..3000 {
        let (mut rng, mut got) = (fastrand::Rng::with_seed(seed), Vec::new());
        let (_, _, mut stream) = random_messages(&mut rng);
        for _ in 0..rng.usize(1..60) {
            let at = rng.usize(..stream.len());
            stream[at] = rng.u8(..);
        }
        let end = pass(&mut rng, &stream, &mut got);
        for (head, body, bulk) in got {
            let limit = if head.tag.is_of_value() {
                LIMIT + codec::UNCOUNTED
            } else {
                1 << 20
            };
            assert!((head.len..=limit).contains(&(body.len() + bulk.len())));
        }
        assert!(
            matches!(end, Ok(()) | Err(Broken::Corrupt)),
            "seed {seed}: {end:?}"
        );
        refused += usize::from(end.is_err());
    }
    assert!(refused > 300, "only {refused} streams were refused");
}

#[test]
fn a_position_outside_the_ring_is_refused() {
    for position in [129, 1 << 40, u64::MAX] {
        let [ours, theirs, ring] = small_rings();
        ring.cursors().written.store(position, Relaxed);
        ring.cursors().read.store(position / 2, Relaxed);
        assert_eq!(Inbox::new(Reader::new(theirs)).look(), Err(Broken::Corrupt));
        assert_eq!(Writer::new(ours).room(usize::MAX), Err(Broken::Corrupt));
    }
}
