//! The jobs that one worker has been given, on their way down its link.

use super::Job;
use crate::link::{Broken, FIRST_JOB, Head, Header, Tag, Writer};
use std::collections::VecDeque;

/// A long argument is published in pieces, so that both sides copy at once.
const PIECE: usize = 64 << 10;

/// A job is numbered when its head is written, and leaves when it has a reply or is revoked.
pub(super) struct Outbox {
    writer: Writer,
    /// Numbered, oldest first.
    sent: VecDeque<(u64, Job)>,
    unsent: VecDeque<Job>,
    next_number: u64,
    /// The jobs before this one are known to be claimed or revoked.
    taken: u64,
    /// How much of the last message is still to be written. If its job has been revoked, any bytes will do.
    owed: usize,
}

impl Outbox {
    pub fn new(writer: Writer) -> Self {
        Self {
            writer,
            sent: VecDeque::new(),
            unsent: VecDeque::new(),
            next_number: FIRST_JOB,
            taken: FIRST_JOB,
            owed: 0,
        }
    }

    pub fn len(&self) -> usize {
        self.sent.len() + self.unsent.len()
    }

    pub fn push(&mut self, job: Job) {
        self.unsent.push_back(job);
    }

    /// Writes at most a ring's worth, and says whether it wrote anything.
    pub fn write(&mut self, header: &Header) -> Result<bool, Broken> {
        if self.owed == 0 && self.unsent.is_empty() {
            return Ok(false);
        }
        let total = self.writer.room(PIECE)?;
        let mut room = total;
        loop {
            let len = self.owed.min(room).min(PIECE);
            if len > 0 {
                match self
                    .sent
                    .back()
                    .filter(|(number, _)| number + 1 == self.next_number)
                {
                    Some((_, job)) => self
                        .writer
                        .put(&job.argument[job.argument.len() - self.owed..][..len]),
                    None => self.writer.skip(len),
                }
                (self.owed, room) = (self.owed - len, room - len);
                if len == PIECE {
                    self.publish(header);
                }
            } else if self.owed == 0
                && room >= Head::LEN
                && let Some(job) = self.unsent.pop_front()
            {
                let (len, number) = (job.argument.len(), self.next_number);
                self.writer.put(
                    &Head {
                        tag: Tag::Job,
                        len,
                        number,
                        extra: job.label.index as u64,
                    }
                    .to_bytes(),
                );
                self.sent.push_back((number, job));
                (self.next_number, self.owed, room) = (number + 1, len, room - Head::LEN);
            } else {
                break;
            }
        }
        if room < total {
            self.publish(header);
        }
        Ok(room < total)
    }

    fn publish(&self, header: &Header) {
        self.writer.publish();
        header.orders.0.changed.notify();
    }

    /// Takes in the header's word on which jobs are taken. If that is nonsense, all count as
    /// claimed, so that none can run twice.
    fn learn(&mut self, unclaimed: u64) -> Result<(), Broken> {
        let sound = (self.taken..=self.next_number).contains(&unclaimed);
        self.taken = if sound { unclaimed } else { self.next_number };
        if sound {
            Ok(())
        } else {
            Err(Broken::Scribbled)
        }
    }

    /// The number of the oldest job, if the worker has claimed it.
    pub fn running(&mut self, header: &Header) -> Result<Option<u64>, Broken> {
        let Some(&(oldest, _)) = self.sent.front() else {
            return Ok(None);
        };
        if oldest >= self.taken {
            self.learn(header.unclaimed())?;
        }
        Ok((oldest < self.taken).then_some(oldest))
    }

    /// The number of the newest job that has been sent.
    pub fn newest(&self) -> Option<u64> {
        self.sent.back().map(|&(number, _)| number)
    }

    /// Moves the jobs that the worker has not claimed to the front of `pending`. It never will.
    pub fn revoke(&mut self, header: &Header, pending: &mut VecDeque<Job>) -> Result<(), Broken> {
        while let Some(job) = self.unsent.pop_back() {
            pending.push_front(job);
        }
        if self.taken == self.next_number {
            return Ok(());
        }
        let result = self.learn(header.revoke(self.next_number));
        while self.newest().is_some_and(|number| number >= self.taken) {
            pending.extend(self.sent.pop_back().map(|(_, job)| job));
            pending.rotate_right(1);
        }
        self.taken = self.next_number;
        result
    }

    /// Takes out the job that the reply `number` answers, which must be the oldest.
    pub fn answered(&mut self, number: u64) -> Result<Job, Broken> {
        if self
            .sent
            .front()
            .is_none_or(|&(oldest, _)| oldest != number)
        {
            return Err(Broken::Scribbled);
        }
        self.taken = self.taken.max(number + 1);
        self.take_oldest().ok_or(Broken::Scribbled)
    }

    pub fn take_oldest(&mut self) -> Option<Job> {
        self.sent.pop_front().map(|(_, job)| job)
    }
}
