//! The four ways to run a task in a process, so that one case can hold them all to one answer.

use multi_proc::prelude::*;
use multi_proc::{PoolBuilder, TaskError};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::error::Error;
use std::time::Duration;

/// Makes cases that run each function in every way.
macro_rules! each_way {
    ($($(#[$attribute:meta])* $function:ident),* $(,)?) => {{
        let mut cases = Vec::new();
        for kind in $crate::way::Kind::ALL {
            $($(#[$attribute])* cases.push(multi_testkit::Case::new(
                format!("{}::{kind:?}", stringify!($function)),
                move || $function($crate::way::Way::new(kind)),
            ));)*
        }
        cases
    }};
}
pub(crate) use each_way;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Group,
    Map,
    PoolCall,
    PoolMap,
}

impl Kind {
    pub const ALL: [Self; 4] = [Self::Group, Self::Map, Self::PoolCall, Self::PoolMap];
}

pub struct Way {
    pub kind: Kind,
    processes: Processes,
    pool: PoolBuilder,
}

macro_rules! options {
    ($($name:ident: $type:ty),*) => {$(
        pub fn $name(self, value: $type) -> Self {
            Self { processes: self.processes.$name(value), pool: self.pool.$name(value), ..self }
        }
    )*};
}

impl Way {
    pub fn new(kind: Kind) -> Self {
        Self {
            kind,
            processes: Processes::new().limit(2),
            pool: Pool::builder().workers(2),
        }
    }

    options!(
        task_timeout: Duration,
        grace: Duration,
        memory_limit: usize,
        capture_output: usize,
        max_result_size: usize,
        on_start: fn() -> anyhow::Result<()>
    );

    /// One worker runs all the items, unless each has its own.
    pub fn one_at_a_time(self) -> Self {
        Self {
            processes: self.processes.limit(1),
            pool: self.pool.workers(1),
            ..self
        }
    }

    #[cfg_attr(not(target_os = "linux"), allow(dead_code))]
    pub fn kill_descendants(self) -> Self {
        Self {
            processes: self.processes.kill_descendants(),
            pool: self.pool.kill_descendants(),
            ..self
        }
    }

    pub fn carry_error<E>(self) -> Self
    where
        E: Error + Serialize + DeserializeOwned + Send + Sync + 'static,
    {
        Self {
            processes: self.processes.carry_error::<E>(),
            pool: self.pool.carry_error::<E>(),
            ..self
        }
    }

    /// One result for each item. A pool that cannot be built gives each of them that reason.
    pub fn run_under<A, T, const N: usize>(
        &self,
        ctx: &Context,
        items: [A; N],
        task: fn(&Context, A) -> anyhow::Result<T>,
    ) -> [Result<T, TaskError>; N]
    where
        A: Serialize + DeserializeOwned + Send,
        T: Serialize + DeserializeOwned,
    {
        let results = self.run_all(ctx, items.into(), task);
        let count = results.len();
        results
            .try_into()
            .unwrap_or_else(|_| panic!("{count} results for {N} items"))
    }

    /// Takes a `Vec`, so that the four ways are not compiled again for each length of array.
    fn run_all<A, T>(
        &self,
        ctx: &Context,
        items: Vec<A>,
        task: fn(&Context, A) -> anyhow::Result<T>,
    ) -> Vec<Result<T, TaskError>>
    where
        A: Serialize + DeserializeOwned + Send,
        T: Serialize + DeserializeOwned,
    {
        let processes = self.processes.clone().parent(ctx);
        let build = || self.pool.clone().build();
        match self.kind {
            Kind::Group => {
                let mut outcomes = Vec::new();
                let _taken = processes.scope(|g| {
                    for item in items {
                        g.spawn(move |ctx| task(ctx, item));
                    }
                    outcomes.extend(g.completed());
                });
                in_order(outcomes)
            }
            Kind::Map => processes.map(items, task),
            Kind::PoolCall | Kind::PoolMap => match build() {
                Err(_) => (0..items.len())
                    .map(|_| Err(build().unwrap_err()))
                    .collect(),
                Ok(pool) if self.kind == Kind::PoolMap => pool.map(ctx, items, task),
                Ok(pool) => {
                    let call = |item| pool.call(ctx, item, task);
                    items.into_iter().map(call).collect()
                }
            },
        }
    }

    pub fn run<A, T, const N: usize>(
        &self,
        items: [A; N],
        task: fn(&Context, A) -> anyhow::Result<T>,
    ) -> [Result<T, TaskError>; N]
    where
        A: Serialize + DeserializeOwned + Send,
        T: Serialize + DeserializeOwned,
    {
        self.run_under(&Context::new(), items, task)
    }

    /// Runs `task` with `true` between two runs with `false`, which must succeed.
    #[track_caller]
    pub fn one_fails<T: Serialize + DeserializeOwned>(
        &self,
        task: fn(&Context, bool) -> anyhow::Result<T>,
    ) -> TaskError {
        let [before, bad, after] = self.run([false, true, false], task);
        before.unwrap();
        after.unwrap();
        bad.err().expect("the bad task succeeded")
    }
}

/// The standard sort is slow to compile, and would be compiled for each type of value.
fn in_order<T>(mut outcomes: Vec<Outcome<T>>) -> Vec<Result<T, TaskError>> {
    let mut results = Vec::new();
    while !outcomes.is_empty() {
        let next = outcomes.iter().position(|it| it.index == results.len());
        results.push(outcomes.remove(next.expect("an outcome is missing")).result);
    }
    results
}
