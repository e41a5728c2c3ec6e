//! Senders and receivers on one `Chan`, each replaced when it is killed.

use super::Round;
use crate::board::{Board, CELLS};
use crate::check::{self, Message, Order, Sender, Traffic, Verdict};
use crate::item::Payload;
use crate::seats;
use fastrand::Rng;
use multi_proc::prelude::*;
use multi_proc::{ProcessGroup, RecvError, RecvTimeoutError, SendError, TrySendError};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::time::Duration;

/// The last sender is the host, which sends one message when all the others have ended.
const SENDERS: usize = 16;
/// The cells are one for each message's receipts, and then one for each sender's sends.
const MOST_MESSAGES: usize = CELLS / SENDERS - 1;
const GLANCE: Duration = Duration::from_micros(200);

/// The type that a round's messages travel as.
trait Form: Serialize + DeserializeOwned + 'static {
    /// More than a message takes beside its bytes.
    const ENVELOPE: usize;

    fn of(message: Message) -> Self;
    fn message(self) -> Message;
}

impl Form for Message {
    const ENVELOPE: usize = 128;

    fn of(message: Message) -> Self {
        message
    }

    fn message(self) -> Message {
        self
    }
}

/// A message with no bytes is its key, multiplied so that a torn one is nobody's.
impl Form for u64 {
    const ENVELOPE: usize = 32;

    fn of(message: Message) -> Self {
        message.payload.key.wrapping_mul(0x9e37_79b9_7f4a_7c15)
    }

    fn message(self) -> Message {
        let key = self.wrapping_mul(0xf1de_83e1_9937_733d);
        Message {
            sender: (key >> 32) as usize,
            number: key as u32 as usize,
            payload: Payload::new(key, 0),
        }
    }
}

struct Line<M> {
    board: &'static Board,
    chan: Chan<M>,
    longest: usize,
    /// How many messages each sender has to send.
    quota: usize,
}

pub fn play(round: &mut Round) -> anyhow::Result<Verdict> {
    // A plain word takes another way through the ring, and so does a message from 16 KiB on.
    match round.rng.u8(..4) {
        0 => play_with::<u64>(round, 0, MOST_MESSAGES),
        1 => play_with::<Message>(round, 16, MOST_MESSAGES),
        2 => play_with::<Message>(round, 8000, 400),
        _ => play_with::<Message>(round, 60_000, 60),
    }
}

fn play_with<M: Form>(round: &mut Round, longest: usize, quota: usize) -> anyhow::Result<Verdict> {
    let capacity = (longest + M::ENVELOPE) << round.rng.u32(..10);
    let line = &Line::<M> {
        board: round.board,
        chan: Chan::with_capacity(capacity.min(2 << 20))?,
        longest,
        quota,
    };
    let (cancel_at, seed) = (round.rng.usize(..4 * SENDERS), round.rng.u64(..));
    let backend = Processes::new().on_start(seats::take).grace(round.grace);
    let mut crew = |most| -> ProcessGroup<()> {
        let limit = round.rng.usize(1..=most);
        backend.clone().limit(limit).group()
    };
    let (senders, receivers) = (crew(5), crew(3));

    let (mut order, mut started) = (Order::default(), 0);
    let mut help_out = || match line.chan.recv_timeout(GLANCE) {
        Ok(message) => {
            line.record(&mut order, message);
            Ok(true)
        }
        Err(RecvTimeoutError::Timeout | RecvTimeoutError::Closed) => Ok(false),
        Err(error) => Err(error),
    };
    while started < SENDERS - 1 || senders.wait_timeout(GLANCE).is_err() {
        let (copy, rng) = (line.copy(), Rng::with_seed(seed ^ started as u64));
        let send = move |ctx: &Context| copy.send(ctx, started, rng);
        if started < SENDERS - 1 && senders.try_spawn(send).is_ok() {
            started += 1;
            if started == cancel_at {
                senders.context().cancel();
            }
        } else if started < SENDERS - 1 {
            let _ = senders.wait_timeout(GLANCE);
        }
        let copy = line.copy();
        let _ = receivers.try_spawn(move |ctx| copy.receive(ctx));
        help_out()?;
    }
    // Nobody kills the host, so this hangs if a dead sender has left the channel unusable.
    let last = line.message(SENDERS - 1, 0, &mut round.rng);
    loop {
        match line.chan.try_send(&last) {
            Err(TrySendError::Full) => help_out()?,
            sent => break sent?,
        };
    }
    line.chan.close();
    let receivers = ends(receivers);
    while help_out()? {}

    let mut ends = ends(senders);
    ends.push(None);
    let marks = line.board.take_marks(SENDERS * (quota + 1));
    let (receipts, sends) = marks.split_at(SENDERS * quota);
    let mut senders: Vec<_> = (ends.into_iter().zip(sends).zip(receipts.chunks(quota)))
        .map(|((error, sends), receipts)| Sender {
            error,
            sent: sends.times as usize,
            receipts: receipts.iter().map(|it| it.times).collect(),
        })
        .collect();
    senders[SENDERS - 1].sent = 1;
    Ok(check::traffic(&Traffic {
        senders,
        receivers,
        may_cancel: cancel_at < SENDERS,
        torn: line.board.torn.get(),
        out_of_order: line.board.out_of_order.get(),
        sigkills: round.sigkills(),
    }))
}

/// The error of each task, if it had one, in spawn order.
fn ends(group: ProcessGroup<()>) -> Vec<Option<(ErrorKind, String)>> {
    let mut outcomes: Vec<_> = group.completed().collect();
    outcomes.sort_by_key(|it| it.index);
    let errors = outcomes.into_iter().map(|it| it.result.err());
    let describe = |error: TaskError| (error.kind(), error.to_string());
    errors.map(|error| error.map(describe)).collect()
}

impl<M: Form> Line<M> {
    fn copy(&self) -> Self {
        Self {
            chan: self.chan.clone(),
            ..*self
        }
    }

    fn message(&self, sender: usize, number: usize, rng: &mut Rng) -> M {
        M::of(Message {
            sender,
            number,
            payload: Payload::new(Message::key(sender, number), rng.usize(..=self.longest)),
        })
    }

    fn send(&self, ctx: &Context, sender: usize, mut rng: Rng) -> anyhow::Result<()> {
        seats::expose(self.board);
        for number in 0..self.quota {
            let message = self.message(sender, number, &mut rng);
            if rng.bool() || self.chan.try_send(&message).is_err() {
                match self.chan.send_until(ctx, &message) {
                    Err(SendError::Cancelled { .. }) => return Ok(ctx.check()?),
                    sent => sent?,
                }
            }
            self.board.mark(SENDERS * self.quota + sender, 0);
        }
        Ok(())
    }

    fn receive(&self, ctx: &Context) -> anyhow::Result<()> {
        seats::expose(self.board);
        let mut order = Order::default();
        loop {
            match self.chan.recv_until(ctx) {
                Err(RecvError::Closed) => return Ok(()),
                received => self.record(&mut order, received?),
            }
        }
    }

    /// Puts a receipt on the board at once, since the receiver may not live to report it.
    fn record(&self, order: &mut Order, message: M) {
        let message = &message.message();
        if !message.is_whole() || message.sender >= SENDERS || message.number >= self.quota {
            self.board.torn.add(1);
            return;
        }
        if !order.admits(message) {
            self.board.out_of_order.add(1);
        }
        let cell = message.sender * self.quota + message.number;
        self.board.mark(cell, seats::worker());
    }
}
