use super::*;
use anyhow::anyhow;
use multi_core::backend::{Evidence, Failure, Label, errors_from, is_cancellation, task_error};
use multi_core::{Context, ErrorKind, Errors};
use serde::Deserialize;
use std::{fmt, io};

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Status(u16);

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "status {}", self.0)
    }
}

impl Error for Status {}

fn written(error: &anyhow::Error, limit: usize) -> Vec<u8> {
    let mut bytes = Vec::new();
    write_error(&mut bytes, error, &[Carrier::of::<Status>()], limit);
    bytes
}

fn print(raw: &[u8]) -> Option<String> {
    Some(format!("{raw:?}"))
}

const PRINTERS: Printers = Printers {
    backtrace: print,
    crash_site: print,
};

fn read_error(bytes: &[u8], carriers: &[Carrier]) -> Option<Failure> {
    super::read_error(bytes, &options(carriers), PRINTERS)
}

fn options(carriers: &[Carrier]) -> crate::Options {
    crate::Options {
        carriers: carriers.into(),
        ..Default::default()
    }
}

fn relayed(error: &anyhow::Error) -> &'static anyhow::Error {
    let copy = read_error(&written(error, usize::MAX), &[Carrier::of::<Status>()]).unwrap();
    let copy = Box::leak(Box::new(copy)).as_anyhow().unwrap();
    let messages =
        |error: &anyhow::Error| error.chain().map(ToString::to_string).collect::<Vec<_>>();
    assert_eq!(messages(copy), messages(error));
    copy
}

fn nested() -> anyhow::Error {
    let named = Label {
        index: 3,
        name: Some("resize".into()),
    };
    let members = vec![
        task_error(
            named,
            Failure::text(ErrorKind::Crashed { signal: 11 }, "killed by SIGSEGV"),
        ),
        task_error(
            Label::unnamed(5),
            Failure::new(ErrorKind::Failed, anyhow!(Status(404)).context("fetching")),
        ),
    ];
    anyhow!(errors_from(members, 7).unwrap()).context("outer")
}

#[test]
fn an_io_error_keeps_its_kind_its_code_and_its_causes() {
    let copy = relayed(&anyhow!(io::Error::from_raw_os_error(libc::ENOENT)).context("opening"));
    assert_eq!(
        copy.downcast_ref::<io::Error>().unwrap().raw_os_error(),
        Some(libc::ENOENT)
    );

    let custom = io::Error::new(
        io::ErrorKind::InvalidData,
        anyhow!("byte 7").context("bad header"),
    );
    let copy = relayed(&anyhow!(custom).context("reading"));
    assert_eq!(
        copy.downcast_ref::<io::Error>().unwrap().kind(),
        io::ErrorKind::InvalidData
    );
}

#[test]
fn a_carried_type_arrives_whole_as_a_cause_or_as_context() {
    for error in [
        anyhow!(Status(503)).context("calling"),
        anyhow!("refused").context(Status(503)),
    ] {
        assert_eq!(relayed(&error).downcast_ref(), Some(&Status(503)));
    }
}

#[test]
fn a_cancellation_is_still_one() {
    let context = Context::new();
    context.cancel_with(anyhow!("shutting down"));
    assert!(is_cancellation(relayed(
        &anyhow!(context.check().unwrap_err()).context("sleeping")
    )));
}

#[test]
fn a_nested_groups_errors_stay_searchable() {
    let errors = relayed(&nested()).downcast_ref::<Errors>().unwrap();
    assert_eq!((errors.len(), errors.cancelled()), (2, 7));
    assert_eq!(
        (errors.first().name(), errors.first().kind()),
        (Some("resize"), ErrorKind::Crashed { signal: 11 })
    );
    assert!(errors.contains(&Status(404)));
}

#[test]
fn an_error_over_the_limit_keeps_the_start_of_its_message() {
    let bytes = written(&anyhow!("x".repeat(100_000)).context("start"), 50_000);
    assert!(bytes.len() <= 50_000);
    let message = read_error(&bytes, &[]).unwrap().to_string();
    assert!(message.starts_with("start: xxx") && message.contains("max_result_size"));
}

#[test]
fn truncated_bytes_are_refused_and_random_ones_do_not_panic() {
    let (bytes, carriers) = (written(&nested(), usize::MAX), [Carrier::of::<Status>()]);
    assert!((0..bytes.len()).all(|len| read_error(&bytes[..len], &carriers).is_none()));
    let mut refused = 0;
    for seed in 0..5000 {
        let (mut rng, mut bytes) = (fastrand::Rng::with_seed(seed), bytes.clone());
        for _ in 0..rng.usize(1..5) {
            let at = rng.usize(..bytes.len());
            bytes[at] = if rng.bool() { rng.u8(..10) } else { rng.u8(..) };
        }
        refused += usize::from(read_error(&bytes, &carriers).is_none());
        refused += usize::from(read_failure(&bytes, &options(&carriers), PRINTERS).is_none());
    }
    assert!(refused > 5000, "only {refused} were refused");
}

#[test]
fn endless_nesting_is_refused() {
    let level = [TASK, 0, 0, 0, 0, 0, 0, 0];
    let levels = |count| [level.repeat(count), vec![OS, 2], vec![END; count + 1]].concat();
    assert!(read_error(&levels(MOST_NESTING), &[]).is_some());
    assert!(read_error(&levels(100_000), &[]).is_none());
}

#[test]
fn a_long_chain_keeps_every_message_and_its_root_cause() {
    let root = anyhow!(io::Error::from_raw_os_error(libc::ENOENT));
    let error = (0..1100).fold(root, |error, step| error.context(format!("step {step}")));
    let copy = read_error(&written(&error, usize::MAX), &[]).unwrap();
    assert_eq!(copy.to_string(), format!("{error:#}"));
    assert!(copy.as_anyhow().unwrap().root_cause().is::<io::Error>());

    let summary = read_error(&written(&error, 100), &[]).unwrap().to_string();
    assert!(summary.starts_with("step 1099: "));
    assert!(summary.ends_with(&error.root_cause().to_string()));
}

#[test]
fn groups_at_any_depth_keep_their_message_and_the_innermost_failure() {
    let crashed = ErrorKind::Crashed { signal: 11 };
    let group = |failure| errors_from(vec![task_error(Label::unnamed(0), failure)], 0).unwrap();
    let mut error = anyhow!(group(Failure::text(crashed, "killed by SIGSEGV")));
    for depth in 1..100 {
        let copy = read_error(&written(&error, usize::MAX), &[]).unwrap();
        assert_eq!(
            copy.to_string(),
            "task 0: ".repeat(depth) + "killed by SIGSEGV"
        );
        let root = copy.as_anyhow().unwrap().root_cause();
        let innermost = root
            .downcast_ref()
            .or(root.downcast_ref().map(Errors::first));
        assert_eq!(innermost.unwrap().kind(), crashed);
        error = anyhow!(group(copy));
    }
}

fn with_evidence(raw: Vec<u8>, output: &str) -> Failure {
    let mut evidence = Evidence::default();
    evidence.backtrace = Some((raw, PRINTERS));
    evidence.output = Some(output.to_owned());
    Failure::text(ErrorKind::Panicked, "panicked").with_evidence(evidence)
}

fn evidence_of(failure: Option<Failure>) -> (Option<String>, Option<String>) {
    let error = task_error(Label::NONE, failure.unwrap());
    (
        error.backtrace().map(Into::into),
        error.output().map(Into::into),
    )
}

#[test]
fn evidence_arrives_whether_written_appended_or_nested() {
    let expected = (Some("[1, 2]".to_owned()), Some("said".to_owned()));
    let mut bytes = Vec::new();
    write_failure(
        &mut bytes,
        &with_evidence(vec![1, 2], "said"),
        &[],
        usize::MAX,
    );
    assert_eq!(
        evidence_of(read_failure(&bytes, &options(&[]), PRINTERS)),
        expected
    );

    let mut bytes = written(&anyhow!("no"), usize::MAX);
    assert_eq!(evidence_of(read_error(&bytes, &[])), (None, None));
    append_backtrace(&mut bytes, &[1, 2], usize::MAX);
    append_output(&mut bytes, "said");
    assert_eq!(evidence_of(read_error(&bytes, &[])), expected);

    let inner = task_error(Label::NONE, with_evidence(vec![1, 2], "said"));
    let bytes = written(&anyhow!(inner).context("outer"), usize::MAX);
    assert_eq!(evidence_of(read_error(&bytes, &[])), expected);
}

#[test]
fn evidence_gives_way_to_the_error_at_the_limit() {
    let inner = task_error(Label::NONE, with_evidence(vec![0; 200], ""));
    let mut bytes = written(&anyhow!(inner), 100);
    append_backtrace(&mut bytes, &[0; 200], 100);
    assert_eq!(read_error(&bytes, &[]).unwrap().to_string(), "panicked");
    assert_eq!(evidence_of(read_error(&bytes, &[])), (None, None));
}

#[test]
fn long_chains_inside_each_other_can_be_dropped_on_a_small_stack() {
    let mut bytes = vec![TEXT, 4, b'r', b'o', b'o', b't', END];
    for _ in 0..MOST_NESTING {
        // A task's error with no name, evidence or text, and so with a chain.
        let task = [TASK, 0, 0, 0, 0, 0, 0, 0];
        bytes = [&task[..], &bytes, &[TEXT, 0].repeat(MOST_LINKS - 1), &[END]].concat();
    }
    let read = move || read_error(&bytes, &[]).unwrap().to_string();
    let thread = std::thread::Builder::new().stack_size(1 << 20).spawn(read);
    assert!(thread.unwrap().join().unwrap().ends_with("root"));
}
