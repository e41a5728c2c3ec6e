//! A group of tasks, or a map over items.

use super::{Job, Work};
use crate::runner::{Stage, timed};
use anyhow::{Result, ensure};
use std::thread;
use std::time::Duration;

/// Run `job` for each index in `0..count`, and have the values in that order.
#[derive(Clone, Copy)]
pub struct Tasks {
    pub count: usize,
    pub job: Job,
    /// Groups in one sample, where a single one is too quick to time well.
    pub repeats: usize,
    /// An untimed rest before each group.
    pub idle: Duration,
    /// The most tasks to run at once, for the contenders that keep threads.
    pub limit: Option<usize>,
}

impl Work for Tasks {
    fn repeats(self) -> usize {
        self.repeats
    }

    fn items(self) -> usize {
        self.count
    }

    fn resized(self, count: usize) -> Self {
        Self { count, ..self }
    }
}

impl Tasks {
    pub const fn new(count: usize, job: Job) -> Self {
        Self {
            count,
            job,
            repeats: 1,
            idle: Duration::ZERO,
            limit: None,
        }
    }

    pub const fn repeated(self, repeats: usize) -> Self {
        Self { repeats, ..self }
    }

    /// Times `group`, which returns the values, and checks them against a serial run's.
    pub fn serve<V: Value>(
        self,
        stage: &Stage,
        mut group: impl FnMut() -> Result<Vec<V>>,
    ) -> Result<()> {
        let expected = self.serial_digest();
        // Back to back means that the first timed group also follows another.
        let untimed = usize::from(self.repeats > 1);
        stage.serve(|| {
            let mut total = Duration::ZERO;
            for repeat in 0..untimed + self.repeats {
                if !self.idle.is_zero() {
                    thread::sleep(self.idle);
                }
                let (time, values) = timed(&mut group)?;
                check(values, expected)?;
                if repeat >= untimed {
                    total += time;
                }
            }
            Ok(total)
        })
    }

    /// As [`serve`](Self::serve), for tasks that write their values into borrowed slots. That is
    /// the one way that every kind of scope offers, so all of them can run the same closure.
    pub fn serve_slots(
        self,
        stage: &Stage,
        mut group: impl FnMut(&mut [u64]) -> Result<()>,
    ) -> Result<()> {
        self.serve(stage, || {
            let mut slots = vec![0; self.count];
            group(&mut slots)?;
            Ok(slots)
        })
    }

    /// For a contender that times itself. `sample` gives the values of all its repeats.
    #[cfg(feature = "peers")]
    pub fn serve_timed(
        self,
        stage: &Stage,
        mut sample: impl FnMut() -> Result<(Duration, Vec<u64>)>,
    ) -> Result<()> {
        let expected = self.serial_digest();
        stage.serve(|| {
            let (time, values) = sample()?;
            ensure!(
                values.len() == self.count * self.repeats,
                "it has left values out"
            );
            for group in values.chunks(self.count) {
                check(group.to_vec(), expected)?;
            }
            Ok(time)
        })
    }

    /// A digest takes no memory, so the peak is the contender's own.
    fn serial_digest(self) -> u64 {
        (0..self.count).fold(0, |digest, index| absorb(digest, self.job.run(index)))
    }
}

/// Depends on every value and on its place.
fn absorb(digest: u64, value: u64) -> u64 {
    super::mix(digest ^ value)
}

fn check(values: Vec<impl Value>, expected: u64) -> Result<()> {
    let mut digest = 0;
    for value in values {
        digest = absorb(digest, value.get()?);
    }
    ensure!(digest == expected, "its values differ from a serial run's");
    Ok(())
}

/// What a contender has for one task.
pub trait Value {
    fn get(self) -> Result<u64>;
}

impl Value for u64 {
    fn get(self) -> Result<u64> {
        Ok(self)
    }
}

impl<E: Into<anyhow::Error>> Value for Result<u64, E> {
    fn get(self) -> Result<u64> {
        self.map_err(Into::into)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use anyhow::anyhow;

    #[test]
    fn only_the_right_values_in_the_right_order_pass() {
        for job in [Job::Empty, Job::Tiny, Job::Sum(10), Job::Uneven] {
            let expected = Tasks::new(3, job).serial_digest();
            let [a, b, c] = [0, 1, 2].map(|index| job.run(index));
            check(vec![a, b, c], expected).unwrap();
            for wrong in [vec![a, c, b], vec![a, b], vec![a, 0, c], vec![a, b, c, c]] {
                check(wrong, expected).unwrap_err();
            }
            let failed = check(vec![Ok(a), Err(anyhow!("lost")), Ok(c)], expected);
            assert_eq!(failed.unwrap_err().to_string(), "lost");
        }
    }
}
