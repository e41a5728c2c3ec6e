//! The list of cases, and the three roles of a test binary: harness, case and helper program.

use std::num::NonZero;
use std::process::{Command, ExitCode, Termination};
use std::time::Duration;
use std::{env, fmt, thread};

use libtest_mimic::{Arguments, Completion, Failed, Trial};

use crate::{scaled, watchdog};

const RUN_CASE: &str = "--run-case";
const RUN_PROGRAM: &str = "--run-program";

/// The exit code of a case that passed. It is not 0, so that a stray `exit(0)` is no pass.
const PASSED: u8 = 86;

/// Makes a `Vec` of [`Case`]s from functions, each named as it is written.
///
/// Attributes such as `#[cfg(..)]` may come before a function.
#[macro_export]
macro_rules! cases {
    ($($(#[$attribute:meta])* $function:path),* $(,)?) => {
        ::std::vec![$($(#[$attribute])* $crate::Case::new(stringify!($function), $function)),*]
    };
}

/// Something that a machine may lack: its name, and how to tell that it is there.
pub type Need = (&'static str, fn() -> bool);

/// One test.
#[must_use]
pub struct Case {
    name: String,
    timeout: Duration,
    needs: Vec<Need>,
    body: Box<dyn FnOnce() -> ExitCode>,
}

impl Case {
    /// A case that passes if `body` returns `()` or `Ok(())`.
    pub fn new<R: Termination>(
        name: impl Into<String>,
        body: impl FnOnce() -> R + 'static,
    ) -> Self {
        Self {
            name: name.into(),
            timeout: Duration::from_secs(40),
            needs: Vec::new(),
            body: Box::new(|| body().report()),
        }
    }

    /// Sets the time after which the watchdog fails the case; see also [`scaled`].
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// Where `need` is not met, the case is shown as ignored, with the reason. Under
    /// `--include-ignored` it fails instead.
    pub fn needs(mut self, need: Need) -> Self {
        self.needs.push(need);
        self
    }

    /// Calls `prepare` in the case's process, before its body.
    pub fn after(mut self, prepare: impl FnOnce() + 'static) -> Self {
        let body = self.body;
        self.body = Box::new(|| {
            prepare();
            body()
        });
        self
    }

    /// Renames the case to `module::name`.
    pub fn under(mut self, module: &str) -> Self {
        self.name = format!("{module}::{}", self.name);
        self
    }
}

impl fmt::Debug for Case {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Case").field(&self.name).finish()
    }
}

/// The cases and helper programs of one test binary.
#[derive(Debug, Default)]
#[must_use]
pub struct Suite {
    cases: Vec<Case>,
    programs: Vec<Case>,
}

impl Suite {
    /// An empty suite.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds one case.
    pub fn case(self, case: Case) -> Self {
        self.cases([case])
    }

    /// Adds cases, as made by [`cases!`].
    pub fn cases(mut self, cases: impl IntoIterator<Item = Case>) -> Self {
        self.cases.extend(cases);
        self
    }

    /// Adds cases under the name `module`.
    pub fn module(self, module: &str, cases: impl IntoIterator<Item = Case>) -> Self {
        self.cases(cases.into_iter().map(|case| case.under(module)))
    }

    /// Adds a `main` function that cases can start with [`program`].
    pub fn program<R: Termination>(
        mut self,
        name: impl Into<String>,
        main: impl FnOnce() -> R + 'static,
    ) -> Self {
        self.programs.push(Case::new(name, main));
        self
    }

    /// Does what the command line asks. Return the result from `main`.
    ///
    /// # Panics
    ///
    /// If two cases have the same name.
    #[must_use]
    pub fn run(self) -> ExitCode {
        crate::leave_no_core_dumps();
        let mut args = env::args().skip(1);
        match (args.next().as_deref(), args.next()) {
            (Some(RUN_PROGRAM), Some(name)) => call(self.programs, &name),
            (Some(RUN_CASE), Some(name)) => match call(self.cases, &name) {
                ExitCode::SUCCESS => PASSED.into(),
                _ => ExitCode::FAILURE,
            },
            _ => self.run_harness(),
        }
    }

    fn run_harness(self) -> ExitCode {
        let mut names: Vec<_> = self.cases.iter().map(|case| &case.name).collect();
        names.sort();
        if let Some(pair) = names.windows(2).find(|pair| pair[0] == pair[1]) {
            panic!("two cases are named {:?}; rename one", pair[0]);
        }

        let mut args = Arguments::from_args();
        args.test_threads.get_or_insert_with(cases_at_once);
        let capture = !args.nocapture;
        let may_skip = !args.include_ignored;
        let trials = self.cases.into_iter().map(|case| {
            let (name, needs, limit) = (case.name, case.needs, scaled(case.timeout));
            Trial::ignorable_test(name.clone(), move || {
                match needs.iter().find(|(_, is_met)| !is_met()) {
                    Some((what, _)) if may_skip => {
                        Ok(Completion::ignored_with(format!("needs {what}")))
                    }
                    Some((what, _)) => Err(format!("it needs {what}").into()),
                    None => supervise(&name, limit, capture).map(|()| Completion::Completed),
                }
            })
        });
        libtest_mimic::run(&args, trials.collect()).exit_code()
    }
}

/// Many cases mostly wait for a deadline, so one case for each core would leave the cores idle.
fn cases_at_once() -> usize {
    2 * thread::available_parallelism().map_or(1, NonZero::get)
}

fn call(candidates: Vec<Case>, name: &str) -> ExitCode {
    match candidates.into_iter().find(|case| case.name == name) {
        Some(case) => (case.body)(),
        None => panic!("nothing is named {name:?}; add it to the suite"),
    }
}

fn supervise(name: &str, limit: Duration, capture: bool) -> Result<(), Failed> {
    let report = watchdog::run(this_binary(RUN_CASE, name), limit, capture)
        .map_err(|error| format!("cannot run the case's process: {error}"))?;
    let reason = match report.status {
        Some(status) if status.code() == Some(PASSED.into()) => return Ok(()),
        Some(status) if status.success() => "the case exited before its end".to_owned(),
        Some(status) => format!("the case ended with {status}"),
        None => format!("the case hung, and was killed after {limit:?}"),
    };
    Err(format!("{}\n{reason}", report.output).into())
}

fn this_binary(role: &str, name: &str) -> Command {
    let mut command = Command::new(env::current_exe().expect("the test binary has a path"));
    command.args([role, name]);
    command
}

/// A command that runs the helper program `name`, as added with [`Suite::program`].
///
/// The program joins the case's process group, so it is killed when the case ends, unless the
/// command gives it a group of its own. Arguments reach it through [`program_args`].
#[must_use]
pub fn program(name: &str) -> Command {
    this_binary(RUN_PROGRAM, name)
}

/// In a helper program, the arguments that were added to its command.
#[must_use]
pub fn program_args() -> Vec<String> {
    env::args().skip(3).collect()
}
