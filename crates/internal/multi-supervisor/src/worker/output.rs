//! What a worker prints, as far as its endings must wait for that.

use super::Worker;
use multi_jobs::{Printed, TICK};
use multi_link::life::Life;
use multi_link::{Broken, Extras, Message};
use multi_os::Socket;
use multi_os::clock::{self, Moment, NEVER};
use multi_output::{Barrier, Output, Progress};
use std::sync::Arc;

/// How far a worker has come in changing its pipes, after a task that has started a process.
#[derive(Default)]
pub(super) enum Change {
    #[default]
    None,
    /// It gets new ones through this socket once the old are empty, so that its lines keep their order.
    Asked(Option<Socket>, Barrier),
    /// It has let go of these by its next frame.
    Answered(Output),
}

impl Worker {
    /// All that it has printed, for the jobs that it has answered or died with.
    pub fn printed(&mut self, answered: Option<u64>, now: Moment) -> Printed {
        let until = match self.life {
            Life::Stopping { .. } | Life::Asked { .. } | Life::Killed(_) => 0,
            _ => (self.options.task_timeout).map_or(NEVER, |time| clock::after(now, time)),
        };
        let connection = &mut self.connection;
        if let Change::Answered(mut old) = std::mem::take(&mut connection.change) {
            let barrier = old.close();
            return Printed { barrier, until };
        }
        let last_two = connection.answered.as_ref().zip(self.jobs.front());
        let is_same_map = last_two.is_some_and(|(last, next)| last.client == next.client);
        let header = connection.link.header();
        let running = || answered.and_then(|it| Some(header.job()).filter(|&job| job > it));
        let barrier = connection.output.barrier(is_same_map, running);
        Printed { barrier, until }
    }

    /// Lets go of its pipes, once it and what must end with it are gone.
    pub fn close_output(&mut self) -> Printed {
        let barrier = self.connection.output.close();
        Printed { barrier, until: 0 }
    }

    pub(super) fn ask_for_pipes(&mut self, socket: Option<Socket>) -> Result<(), Broken> {
        let Change::None = self.connection.change else {
            return Err(Broken::Corrupt);
        };
        self.connection.change =
            Change::Asked(socket, self.connection.output.barrier(true, || None));
        Ok(())
    }

    /// Gives it the pipes that it has asked for, if their time has come. It says when to try again.
    #[inline]
    pub(super) fn change_pipes(&mut self, now: Moment) -> Moment {
        let connection = &mut self.connection;
        let Change::Asked(socket, barrier) = &connection.change else {
            return NEVER;
        };
        match barrier.progress() {
            Progress::Writing => return now + TICK / 100,
            Progress::Blocked => return now + TICK,
            Progress::Passed | Progress::Failed(_) => {}
        }
        let send = |socket: &Socket| {
            let (new, ends) = connection.output.renew()?;
            socket.send(&[0], &ends).ok().map(|()| new)
        };
        let mut old_inodes = Vec::new();
        connection.change = match socket.as_ref().and_then(send) {
            Some(new) => {
                old_inodes.extend(connection.output.inodes().flat_map(u64::to_ne_bytes));
                Change::Answered(std::mem::replace(&mut connection.output, new))
            }
            None => Change::None,
        };
        let message = Message::new(&mut old_inodes, Extras::default());
        connection.outbox.begin(Arc::new(message));
        NEVER
    }
}
