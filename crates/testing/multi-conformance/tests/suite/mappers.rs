//! Everything that has maps and streams, behind the signatures of the strictest: those of `Pool`.

use crate::support::*;
use multi_core::Stream;
use multi_core::backend::Config;
use multi_proc::Pool;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;
use tempfile::TempPath;

pub trait Item: Serialize + DeserializeOwned + Send {}

impl<A: Serialize + DeserializeOwned + Send> Item for A {}

pub type Task<A> = fn(&Context, A) -> anyhow::Result<usize>;

/// An input, whatever its iterator's type.
type Items<'a, A> = Box<dyn Iterator<Item = A> + 'a>;
type SendItems<'a, A> = Box<dyn Iterator<Item = A> + Send + 'a>;
type Each<'a> = Box<dyn FnMut(Outcome<usize>) + 'a>;
type Body<'a> = Box<dyn FnOnce(Stream<'_, usize>) + 'a>;

/// The inputs and callbacks are boxed, so that a map is compiled once for each type of item and not
/// once for each call in a case.
pub trait Mapper: Configure + Clone {
    fn map_each_boxed<A: Item>(&self, items: Items<'_, A>, task: Task<A>, each: Each<'_>);

    fn stream_boxed<A: Item>(&self, items: SendItems<'_, A>, task: Task<A>, body: Body<'_>);

    fn map_each<A: Item>(
        &self,
        items: impl Iterator<Item = A>,
        task: Task<A>,
        each: impl FnMut(Outcome<usize>),
    ) {
        self.map_each_boxed(Box::new(items), task, Box::new(each));
    }

    fn stream<A: Item, R>(
        &self,
        items: impl Iterator<Item = A> + Send,
        task: Task<A>,
        body: impl FnOnce(Stream<'_, usize>) -> R,
    ) -> R {
        let mut result = None;
        let body: Body<'_> = Box::new(|outcomes| result = Some(body(outcomes)));
        self.stream_boxed(Box::new(items), task, body);
        result.expect("a stream calls its body")
    }
}

/// A backend as a [`Mapper`].
#[derive(Clone)]
pub struct Of<B>(pub B);

impl<B: Configure> Configure for Of<B> {
    fn config_mut(&mut self) -> &mut Config {
        self.0.config_mut()
    }
}

impl<B: Backend<usize> + Clone> Mapper for Of<B> {
    fn map_each_boxed<A: Item>(&self, items: Items<'_, A>, task: Task<A>, each: Each<'_>) {
        self.0.map_each(items, task, each);
    }

    fn stream_boxed<A: Item>(&self, items: SendItems<'_, A>, task: Task<A>, body: Body<'_>) {
        self.0.stream(items, task, body);
    }
}

/// A backend from outside, which leaves `stream` to the trait.
#[derive(Clone, Default)]
pub struct Provided(Threads);

impl Configure for Provided {
    fn config_mut(&mut self) -> &mut Config {
        self.0.config_mut()
    }
}

impl Backend<usize> for Provided {
    type Group = <Threads as Backend<usize>>::Group;

    fn group(&self) -> Self::Group {
        self.0.group()
    }

    fn map_each<I, F>(&self, items: I, f: F, each: impl FnMut(Outcome<usize>))
    where
        I: IntoIterator<Item: Send>,
        F: Fn(&Context, I::Item) -> anyhow::Result<usize> + Sync,
    {
        self.0.map_each(items, f, each);
    }
}

/// A new pool for each map, with the options that a backend would have.
#[derive(Clone, Default)]
pub struct Pooled(Config);

impl Configure for Pooled {
    fn config_mut(&mut self) -> &mut Config {
        &mut self.0
    }
}

impl Pooled {
    fn build(&self) -> (Pool, Context) {
        let config = &self.0;
        let mut builder = Pool::builder().grace(NEVER).workers(config.map_limit());
        if let Some(items) = config.read_ahead {
            builder = builder.read_ahead(items);
        }
        if let Some(timeout) = config.task_timeout {
            builder = builder.task_timeout(timeout);
        }
        let (pool, parent) = (builder.build().unwrap(), config.parent.clone());
        let parent = parent.unwrap_or_default();
        (pool, parent.with_timeout(config.timeout.unwrap_or(NEVER)))
    }
}

impl Mapper for Pooled {
    fn map_each_boxed<A: Item>(&self, items: Items<'_, A>, task: Task<A>, each: Each<'_>) {
        let (pool, context) = self.build();
        pool.map_each(&context, items, task, each);
    }

    fn stream_boxed<A: Item>(&self, items: SendItems<'_, A>, task: Task<A>, body: Body<'_>) {
        let (pool, context) = self.build();
        pool.stream(&context, items, task, body);
    }
}

/// Those whose streams read the input on a thread of its own.
macro_rules! on_live_mappers {
    ($($case:ident),* $(,)?) => {
        vec![$(
            Case::new("threads", || $case(Of(Threads::make()))).under(stringify!($case)),
            Case::new("pthreads", || $case(Of(Pthreads::make()))).under(stringify!($case)),
            Case::new("pool", || $case(Pooled::default())).under(stringify!($case)),
        )*]
    };
}

macro_rules! on_every_mapper {
    ($($case:ident),* $(,)?) => {{
        let mut cases = on_live_mappers![$($case),*];
        cases.extend([$(
            Case::new("processes", || $case(Of(Processes::make()))).under(stringify!($case)),
            Case::new("provided", || $case(Of(Provided::default()))).under(stringify!($case)),
        )*]);
        cases
    }};
}

/// A count that reaches a pool's workers too: it is the length of a file.
#[derive(Deserialize, Serialize)]
pub struct Tally {
    path: PathBuf,
    #[serde(skip)]
    _removal: Option<TempPath>,
}

impl Tally {
    pub fn new() -> Self {
        let file = tempfile::NamedTempFile::new().unwrap().into_temp_path();
        // A case may change its user.
        fs::set_permissions(&file, std::os::unix::fs::PermissionsExt::from_mode(0o666)).unwrap();
        Self {
            path: file.to_path_buf(),
            _removal: Some(file),
        }
    }

    /// A handle for a task. The file goes with the first one.
    pub fn share(&self) -> Self {
        Self {
            path: self.path.clone(),
            _removal: None,
        }
    }

    /// Gives each of `numbers` a handle.
    pub fn with<N: Iterator>(&self, numbers: N) -> impl Iterator<Item = (Self, N::Item)> {
        numbers.map(|number| (self.share(), number))
    }

    pub fn add(&self) {
        let file = File::options().append(true).open(&self.path);
        file.unwrap().write_all(b".").unwrap();
    }

    pub fn get(&self) -> usize {
        fs::metadata(&self.path).unwrap().len() as usize
    }

    pub fn wait_for(&self, count: usize) {
        eventually("the tally is reached", || self.get() >= count);
    }
}

pub fn echo(_: &Context, number: usize) -> anyhow::Result<usize> {
    Ok(number)
}

/// Makes an outcome comparable.
pub fn placed(outcome: Outcome<usize>) -> (usize, Result<usize, ErrorKind>) {
    (outcome.index, brief(outcome.result))
}

/// The value of an item that returns its own index.
#[track_caller]
pub fn value(outcome: Outcome<usize>) -> usize {
    assert_eq!(outcome.result.unwrap(), outcome.index);
    outcome.index
}
