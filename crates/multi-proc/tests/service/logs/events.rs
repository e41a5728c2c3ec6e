//! Events of `tracing`, through `tracing-subscriber`. Here `tracing` has its feature `log`.

use super::Written;
use crate::gate::{double, kind};
use futures_executor::block_on;
use multi_proc::ErrorKind;
use multi_proc::prelude::*;
use multi_testkit::{Case, Flag, cases};
use std::error::Error;
use std::io::Write;
use tracing::{Subscriber, field, info, info_span};
use tracing_subscriber::fmt::format::FmtSpan;
use tracing_subscriber::prelude::*;
use tracing_subscriber::registry::LookupSpan;
use tracing_subscriber::{EnvFilter, Layer, fmt, reload};

fn plain<S: Subscriber + for<'a> LookupSpan<'a>>(written: &Written) -> impl Layer<S> + use<S> {
    let written = written.clone();
    let layer = fmt::layer()
        .without_time()
        .with_level(false)
        .with_target(false);
    layer.with_writer(move || written.clone())
}

/// It also bridges `log` to the subscriber.
fn set_subscriber(filter: &str) -> Written {
    let written = Written::default();
    let registry = tracing_subscriber::registry().with(EnvFilter::new(filter));
    registry.with(plain(&written)).init();
    written
}

fn pools() -> [Pool; 2] {
    let builder = Pool::builder().workers(1);
    [builder.clone(), builder.fork_each_call()].map(|it| it.build().unwrap())
}

fn say(_: &Context, n: u32) -> anyhow::Result<()> {
    info!("event {n}");
    log::info!("record {n}");
    Ok(())
}

fn events_and_spans_are_the_same_as_on_a_thread() {
    let written = Written::default();
    let writer = written.clone();
    let format = fmt().without_time().with_file(true).with_line_number(true);
    let format = format.with_span_events(FmtSpan::NEW | FmtSpan::CLOSE);
    format
        .with_env_filter("service=trace")
        .with_writer(move || writer.clone())
        .init();
    let task = |_: &Context, ()| {
        let outer = info_span!("outer", page = 7, size = field::Empty).entered();
        tracing::Span::current().record("size", 0.5);
        let error = anyhow::anyhow!("cause").context("effect");
        let error: &(dyn Error + 'static) = error.as_ref();
        info_span!("inner").in_scope(|| {
            tracing::warn!(error, text = "é\"", list = ?[1], shown = %'x', big = u128::MAX, "{}", 1);
        });
        tracing::trace!(parent: None, yes = true, bytes = &b"ab"[..]);
        let outer = outer.exit();
        tracing::error!(parent: &outer, n = -1);
        Ok(())
    };
    let _request = info_span!("request", id = 1).entered();
    written.take();
    task(&Context::new(), ()).unwrap();
    let expected = written.take();
    assert_eq!(expected.len(), 7);
    assert!(
        expected[2].contains("request{id=1}:outer{page=7 size=0.5}:inner"),
        "{expected:?}"
    );
    for pool in pools() {
        pool.call(&Context::new(), (), task).unwrap();
        assert_eq!(written.take(), expected);
        block_on(pool.submit(&Context::new(), (), task)).unwrap();
        assert_eq!(written.take(), expected);
    }
}

fn each_arrives_once_in_the_span_that_made_its_call() {
    let (written, ctx) = (set_subscriber("service=info"), Context::new());
    for pool in pools() {
        let submit = |n| info_span!("request", n).in_scope(|| pool.submit(&ctx, n, say));
        let calls = Vec::from_iter((0..40).map(submit));
        let _other = info_span!("other").entered();
        for (n, call) in calls.into_iter().enumerate() {
            if n % 2 == 0 {
                block_on(call)
            } else {
                call.wait()
            }
            .unwrap();
        }
        let lines = |n| ["event", "record"].map(|it| format!("request{{n={n}}}: {it} {n}"));
        let (mut got, mut expected) = (written.take(), Vec::from_iter((0..40).flat_map(lines)));
        got.sort();
        expected.sort();
        assert_eq!(got, expected);
    }
}

fn a_call_outside_any_span_is_logged_outside_that_of_its_waiter() {
    let (written, pool) = (set_subscriber("service=info"), Pool::new(1).unwrap());
    let (gate, held) = crate::gate::Gate::occupy(&pool);
    let call = pool.submit(&Context::new(), 1, |_, n: u32| {
        info!("event {n}");
        Ok(())
    });
    let _other = info_span!("other").entered();
    gate.open();
    call.wait().and(held.wait()).unwrap();
    assert_eq!(written.take(), ["event 1"]);
}

fn with_only_a_logger_an_event_arrives_once_as_a_record() {
    let written = Written::default();
    let mut logger = env_logger::builder();
    logger
        .parse_filters("service=info")
        .format(|out, it| writeln!(out, "{}", it.args()));
    logger
        .target(env_logger::Target::Pipe(Box::new(written.clone())))
        .init();
    for pool in pools() {
        pool.call(&Context::new(), 1, say).unwrap();
        assert_eq!(written.take(), ["event 1", "record 1"]);
    }
}

fn each_caller_may_have_a_subscriber_of_its_own() {
    let (pool, ctx) = (Pool::new(1).unwrap(), Context::new());
    for (filter, expected) in [("other=info", &[][..]), ("service=info", &["event 1"][..])] {
        let written = Written::default();
        let subscriber = tracing_subscriber::registry().with(EnvFilter::new(filter));
        let call = tracing::subscriber::with_default(subscriber.with(plain(&written)), || {
            pool.submit(&ctx, 1, say)
        });
        block_on(call).unwrap();
        assert_eq!(written.take(), expected);
    }
}

fn a_filter_may_change_or_depend_on_a_span() {
    let (written, (filter, handle)) = (
        Written::default(),
        reload::Layer::new(EnvFilter::new("app=info")),
    );
    tracing_subscriber::registry()
        .with(filter)
        .with(plain(&written))
        .init();
    let task = |_: &Context, ()| {
        info!("outside");
        info_span!("loud").in_scope(|| info!("inside"));
        Ok(tracing::enabled!(tracing::Level::INFO))
    };
    let pools = pools();
    for (filter, expected) in [
        ("app=info", &[][..]),
        ("service=info", &["outside", "loud: inside"]),
        ("[loud]=info", &["loud: inside"]),
        ("app=info", &[]),
    ] {
        handle.reload(EnvFilter::new(filter)).unwrap();
        for pool in &pools {
            let is_sent = pool.call(&Context::new(), (), task).unwrap();
            assert_eq!(written.take(), expected, "{filter}");
            assert!(filter != "app=info" || !is_sent);
        }
    }
}

fn a_subscriber_that_blocks_at_a_death_does_not_stop_the_pool() {
    struct Blocks(Flag);
    impl<S: Subscriber> Layer<S> for Blocks {
        fn on_event(
            &self,
            event: &tracing::Event<'_>,
            _: tracing_subscriber::layer::Context<'_, S>,
        ) {
            if *event.metadata().level() == tracing::Level::WARN {
                self.0.set();
                crate::support::hang();
            }
        }
    }
    let is_blocked = Flag::new();
    tracing_subscriber::registry()
        .with(Blocks(is_blocked.clone()))
        .init();
    let (pool, ctx) = (Pool::new(1).unwrap(), Context::new());
    let crash = |_: &Context, ()| -> anyhow::Result<()> { std::process::abort() };
    for _ in 0..2 {
        assert!(matches!(
            kind(block_on(pool.submit(&ctx, (), crash))),
            ErrorKind::Crashed { .. }
        ));
        is_blocked.wait();
        assert_eq!(block_on(pool.submit(&ctx, 1, double)).unwrap(), 2);
    }
}

pub fn cases() -> Vec<Case> {
    cases![
        events_and_spans_are_the_same_as_on_a_thread,
        each_arrives_once_in_the_span_that_made_its_call,
        a_call_outside_any_span_is_logged_outside_that_of_its_waiter,
        with_only_a_logger_an_event_arrives_once_as_a_record,
        each_caller_may_have_a_subscriber_of_its_own,
        a_filter_may_change_or_depend_on_a_span,
        a_subscriber_that_blocks_at_a_death_does_not_stop_the_pool,
    ]
}
