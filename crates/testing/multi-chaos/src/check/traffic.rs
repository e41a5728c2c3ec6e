//! No message torn, repeated, invented or out of order, and one lost to a death at most.

use super::{KILLED, Verdict};
use crate::item::Payload;
use multi_proc::ErrorKind;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

#[derive(Debug, Serialize, Deserialize)]
pub struct Message {
    pub sender: usize,
    /// It counts from 0 for each sender.
    pub number: usize,
    pub payload: Payload,
}

impl Message {
    pub fn key(sender: usize, number: usize) -> u64 {
        (sender as u64) << 32 ^ number as u64
    }

    pub fn is_whole(&self) -> bool {
        self.payload.key == Self::key(self.sender, self.number) && self.payload.is_whole()
    }
}

/// The last number that one receiver has had from each sender.
#[derive(Default)]
pub struct Order(BTreeMap<usize, usize>);

impl Order {
    pub fn admits(&mut self, message: &Message) -> bool {
        let last = self.0.insert(message.sender, message.number);
        last < Some(message.number)
    }
}

pub struct Sender {
    pub error: Option<(ErrorKind, String)>,
    /// How many of its sends it saw succeed.
    pub sent: usize,
    /// How often each of its messages was received.
    pub receipts: Vec<u32>,
}

/// What went through a channel, which has since been closed and drained.
pub struct Traffic {
    pub senders: Vec<Sender>,
    /// The error of each receiver.
    pub receivers: Vec<Option<(ErrorKind, String)>>,
    /// Whether the senders were cancelled.
    pub may_cancel: bool,
    pub torn: u64,
    pub out_of_order: u64,
    pub sigkills: u64,
}

impl Verdict {
    /// Counts the end of a sender or a receiver.
    fn count(&mut self, error: Option<&(ErrorKind, String)>, may_cancel: bool) {
        self.tasks += 1;
        match error {
            None => {}
            Some((KILLED, _)) => self.kills += 1,
            Some((ErrorKind::Cancelled, _)) if may_cancel => self.cancelled += 1,
            Some((_, text)) => self.violations.push(format!("wrong outcome: {text}")),
        }
    }
}

pub fn traffic(traffic: &Traffic) -> Verdict {
    let mut verdict = Verdict::default();
    for error in &traffic.receivers {
        verdict.count(error.as_ref(), false);
    }
    let (dead_receivers, mut lost) = (verdict.kills, 0);
    for (index, sender) in traffic.senders.iter().enumerate() {
        verdict.count(sender.error.as_ref(), traffic.may_cancel);
        // It may have died between a send and its note of it.
        let most = sender.sent + usize::from(sender.error.is_some());
        for (number, &times) in sender.receipts.iter().enumerate() {
            let message = || format!("message {number} of sender {index}");
            verdict.require(times <= 1, || format!("{} came {times} times", message()));
            verdict.require(times == 0 || number < most, || {
                format!("{} came but was never sent", message())
            });
            lost += u64::from(times == 0 && number < sender.sent);
            verdict.messages += u64::from(times);
        }
    }
    let (torn, out_of_order) = (traffic.torn, traffic.out_of_order);
    verdict.require(torn == 0, || format!("{torn} messages were torn"));
    verdict.require(out_of_order == 0, || {
        format!("{out_of_order} messages came out of order")
    });
    verdict.require(lost <= dead_receivers, || {
        format!("{lost} messages were lost with {dead_receivers} receivers")
    });
    verdict.require_a_sigkill_for_each_kill(traffic.sigkills);
    verdict
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A sender died just after its third send, and a receiver died with the second message.
    fn judge(change: impl FnOnce(&mut Traffic)) -> Verdict {
        let killed = Some((KILLED, String::new()));
        let mut round = Traffic {
            senders: vec![Sender {
                error: killed.clone(),
                sent: 2,
                receipts: vec![1, 0, 1, 0],
            }],
            receivers: vec![killed, None],
            may_cancel: false,
            torn: 0,
            out_of_order: 0,
            sigkills: 2,
        };
        change(&mut round);
        traffic(&round)
    }

    fn message(sender: usize, number: usize) -> Message {
        Message {
            sender,
            number,
            payload: Payload::new(Message::key(sender, number), 9),
        }
    }

    #[test]
    fn a_sound_round_passes_and_is_counted() {
        let verdict = judge(|_| {});
        assert_eq!(verdict.violations, [""; 0]);
        assert_eq!((verdict.tasks, verdict.messages, verdict.kills), (3, 2, 2));
    }

    #[test]
    fn a_repeated_invented_or_lost_message_is_caught() {
        judge(|it| it.senders[0].receipts[0] = 2).assert_only("came 2 times");
        judge(|it| it.senders[0].receipts[3] = 1).assert_only("never sent");
        judge(|it| it.senders[0].error = None).assert_only("never sent");
        judge(|it| it.senders[0].receipts[0] = 0).assert_only("2 messages were lost");
        judge(|it| it.receivers[0] = None).assert_only("1 messages were lost");
    }

    #[test]
    fn an_end_without_a_cause_is_caught() {
        let cancelled = Some((ErrorKind::Cancelled, String::new()));
        judge(|it| it.senders[0].error = cancelled).assert_only("wrong outcome");
        judge(|it| it.sigkills = 1).assert_only("lost to 1 SIGKILLs");
    }

    #[test]
    fn a_torn_message_is_caught() {
        let mut spliced = message(1, 2);
        assert!(spliced.is_whole());
        spliced.payload = message(1, 3).payload;
        assert!(!spliced.is_whole());
        judge(|it| it.torn = 1).assert_only("torn");
    }

    #[test]
    fn a_message_that_overtakes_one_of_its_own_sender_is_caught() {
        let mut order = Order::default();
        let admitted = [(0, 0), (0, 5), (1, 2), (0, 4), (1, 2)]
            .map(|(sender, number)| order.admits(&message(sender, number)));
        assert_eq!(admitted, [true, true, true, false, false]);
        judge(|it| it.out_of_order = 1).assert_only("out of order");
    }
}
