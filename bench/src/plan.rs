//! What is to be timed, and what is hoped of it.

use crate::machine::is_installed;
use crate::runner::Stage;
use crate::work::Work;
use anyhow::Result;
use std::hint::black_box;
use std::mem;
use std::rc::Rc;
use std::time::Duration;

/// One piece of work, given to several contenders.
pub struct Row {
    pub name: String,
    pub per: Per,
    pub contenders: Vec<Contender>,
    pub comparisons: Vec<Comparison>,
    /// An [`AtMost`](Goal::AtMost) is also met by a ratio no higher than that of this contender.
    pub or_as: Option<String>,
    /// Turns, unless the command line says otherwise.
    pub runs: usize,
    pub layout: Layout,
    /// Every sample needs a process that has done nothing else.
    pub fresh: bool,
    /// The build left out some of the contenders.
    pub lacks_peers: bool,
}

/// What a row's times are divided by, and the word for it.
#[derive(Clone, Copy)]
pub enum Per {
    Sample,
    Repeat(&'static str),
    Item(&'static str),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Layout {
    /// Times, then comparisons.
    Times,
    /// The same, with peak memory.
    Memory,
    /// Each time with its ratio to the first, and comparisons only if `targets`.
    Cpu { workers: usize, targets: bool },
}

/// How the contender at index `ours` does beside the one at `other`.
#[derive(Clone, Copy)]
pub struct Comparison {
    pub ours: usize,
    pub other: usize,
    pub goal: Goal,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Goal {
    /// No target: just give the ratio of the times.
    Report,
    /// No target: give the time that each GiB of heap adds.
    ReportPerGib,
    /// At most this many times the other's time.
    AtMost(f64),
    /// At most this much longer than the other.
    ExtraAtMost(Duration),
    /// At least this many times faster.
    Faster(f64),
    /// At most this many times the other's peak memory.
    PeakAtMost(f64),
    /// Peak memory under this many MB, whatever the other's.
    PeakUnder(f64),
    /// Its times are CPU time in one second, and under this percentage of it.
    CoreUnder(f64),
    /// Each item more than the other has adds under this many bytes to the peak.
    BytesEachUnder(f64),
}

impl Row {
    pub fn new(name: impl Into<String>, per: Per, first: Contender) -> Self {
        Self {
            name: name.into(),
            per,
            contenders: vec![first],
            comparisons: Vec::new(),
            or_as: None,
            // Single pairs are so noisy that fewer do not settle within 2%.
            runs: 60,
            layout: Layout::Times,
            fresh: false,
            lacks_peers: false,
        }
    }

    pub fn with(mut self, contender: Contender) -> Self {
        self.contenders.push(contender);
        self
    }

    /// Adds a contender, if this build has it, and compares the first one with it.
    pub fn beside(mut self, other: impl Into<Option<Contender>>, goal: Goal) -> Self {
        let Some(other) = other.into() else {
            self.lacks_peers = true;
            return self;
        };
        let names = (self.contenders[0].name.clone(), other.name.clone());
        self.with(other).compare(&names.0, &names.1, goal)
    }

    /// As [`beside`](Self::beside), for a contender that needs `program` to be installed.
    pub fn beside_program(self, program: &str, other: Option<Contender>, goal: Goal) -> Self {
        match is_installed(program) {
            true => self.beside(other, goal),
            false => self,
        }
    }

    /// Compares two contenders, if the row has both.
    pub fn compare(mut self, ours: &str, other: &str, goal: Goal) -> Self {
        self.add_comparison(ours, other, goal);
        self
    }

    fn add_comparison(&mut self, ours: &str, other: &str, goal: Goal) {
        let find = |name| self.contenders.iter().position(|c| c.name == name);
        if let (Some(ours), Some(other)) = (find(ours), find(other)) {
            self.comparisons.push(Comparison { ours, other, goal });
        }
    }

    /// Keeps the contenders with these names, and the comparisons among them.
    pub fn keep(&mut self, names: &[String]) {
        let all = mem::take(&mut self.contenders);
        let wanted = |contender: &&Contender| names.iter().any(|name| contender.is_called(name));
        self.contenders = all.iter().filter(wanted).cloned().collect();
        for Comparison { ours, other, goal } in mem::take(&mut self.comparisons) {
            self.add_comparison(&all[ours].name, &all[other].name, goal);
        }
        if let Layout::Cpu { .. } = self.layout {
            // The baseline of its ratios may be gone.
            self.layout = Layout::Times;
        }
    }

    /// The word for what one of its times covers.
    pub fn unit(&self) -> &'static str {
        match self.per {
            Per::Sample => "run",
            Per::Repeat(unit) | Per::Item(unit) => unit,
        }
    }

    /// How many of those are in one of `contender`'s samples.
    pub fn units(&self, contender: &Contender) -> usize {
        match self.per {
            Per::Sample => 1,
            Per::Repeat(_) => contender.repeats,
            Per::Item(_) => contender.repeats * contender.items,
        }
    }
}

type Body = dyn Fn(&Stage, usize) -> Result<()>;

/// One way to do a row's work.
#[derive(Clone)]
pub struct Contender {
    pub name: String,
    /// It uses multi.
    pub ours: bool,
    /// Tasks, items or messages in each repeat.
    pub items: usize,
    pub heap_gib: usize,
    repeats: usize,
    /// Takes the number of items.
    body: Rc<Body>,
}

impl Contender {
    pub fn ours<W: Work>(name: &str, body: fn(&Stage, W) -> Result<()>, work: W) -> Self {
        Self {
            name: name.into(),
            ours: true,
            items: work.items(),
            heap_gib: 0,
            repeats: work.repeats(),
            body: Rc::new(move |stage, items| body(stage, work.resized(items))),
        }
    }

    pub fn other<W: Work>(name: &str, body: fn(&Stage, W) -> Result<()>, work: W) -> Self {
        Self {
            ours: false,
            ..Self::ours(name, body, work)
        }
    }

    /// The same, in a process that has first written to this much memory.
    pub fn with_heap(self, heap_gib: usize) -> Self {
        Self { heap_gib, ..self }
    }

    pub fn is_called(&self, name: &str) -> bool {
        self.name.eq_ignore_ascii_case(name)
    }

    pub fn resized(&self, items: usize) -> Self {
        Self {
            items,
            ..self.clone()
        }
    }

    pub fn run(&self, stage: &Stage) -> Result<()> {
        let _heap = black_box(vec![1_u8; self.heap_gib << 30]);
        (self.body)(stage, self.items)
    }
}
