use super::*;
use crate::Link;
use multi_os::Mapping;
use std::sync::atomic::AtomicBool;

fn memory() -> Arc<SetMemory> {
    Arc::new(SetMemory::new(Mapping::anonymous(SetMemory::LEN).unwrap()))
}

fn link() -> Link {
    Link::new(Mapping::anonymous(Link::LEN).unwrap().into(), 0)
}

/// A job and its argument, made from its index alone.
fn job(index: usize) -> (JobHead, Vec<u8>) {
    let mut rng = fastrand::Rng::with_seed(index as u64);
    let head = JobHead {
        index,
        function: [rng.usize(..), rng.usize(..)],
        deadline: rng.u64(..),
        origin: Origin {
            client: 7,
            directory: u32::MAX,
        },
        wake_word: rng.u16(..),
        fetch: rng.bool(),
        has_descriptors: rng.bool(),
        streams: rng.bool(),
        log_filter: rng.u16(..),
    };
    let len = rng.usize(..=JobHead::INLINE) >> rng.u8(..16);
    (head, (0..len).map(|at| (at + index) as u8).collect())
}

#[test]
fn each_job_goes_whole_to_the_one_holder_that_its_word_names() {
    const COUNT: usize = 20_000;
    let (memory, over) = (memory(), AtomicBool::new(false));
    let work = |slot| {
        let mut reader = QueueReader::new(Arc::clone(&memory), slot);
        let (link, mut body, mut got) = (link(), Vec::new(), Vec::new());
        while !over.load(Relaxed) {
            match reader.claim(link.header(), &mut body, |_| true) {
                Claim::Job(_, head, _) => {
                    got.push((head.index, (head, body.clone()) == job(head.index)))
                }
                _ => std::thread::yield_now(),
            }
        }
        got
    };
    let (mut writer, mut holders) = (QueueWriter::new(Arc::clone(&memory)), Vec::new());
    let claimed = std::thread::scope(|s| {
        let workers = [0, 1, 2].map(|slot| s.spawn(move || work(slot)));
        let mut pushed = 0;
        while holders.len() < COUNT {
            let (head, argument) = job(pushed);
            let added = pushed < COUNT && writer.push(head, &argument);
            pushed += usize::from(added);
            writer.publish(false);
            if added && pushed % 7 == 0 {
                writer.revoke(writer.back - 1);
            }
            match writer.holder(writer.front) {
                holder if holder != Holder::Nobody && holders.len() < pushed => {
                    holders.push(holder);
                    writer.pop();
                }
                _ if !added => std::thread::yield_now(),
                _ => {}
            }
        }
        over.store(true, Relaxed);
        workers.map(|worker| worker.join().unwrap())
    });
    assert!(!holders.contains(&Holder::Unknown));
    for (slot, got) in claimed.into_iter().enumerate() {
        let expected = (0..COUNT).filter(|&index| holders[index] == Holder::Worker(slot));
        assert!(got.into_iter().eq(expected.map(|index| (index, true))));
    }
}

#[test]
fn a_worker_leaves_what_was_read_after_its_fork() {
    let (memory, link) = (memory(), link());
    let mut writer = QueueWriter::new(Arc::clone(&memory));
    (0..2).for_each(|index| assert!(writer.push(job(index).0, &[])));
    writer.publish(false);
    let mut reader = QueueReader::new(memory, 0);
    let mut claim = || reader.claim(link.header(), &mut Vec::new(), |head| head.index < 1);
    assert!(matches!(claim(), Claim::Job(FIRST_JOB, ..)));
    assert_eq!(claim(), Claim::Unfit);
    assert_eq!(writer.holder(FIRST_JOB + 1), Holder::Nobody);
}

#[test]
fn a_change_to_any_byte_of_a_claim_word_is_seen() {
    let memory = memory();
    for holder in [Holder::Nobody, Holder::Parent, Holder::Worker(3)] {
        for change in (0..8).flat_map(|byte| (1..256).map(move |bits| bits << (8 * byte))) {
            let word = claim_word(FIRST_JOB, holder) ^ change;
            memory.claims()[FIRST_JOB as usize % JOBS].store(word, Relaxed);
            assert_eq!(super::holder(&memory, FIRST_JOB), Holder::Unknown);
        }
    }
}
