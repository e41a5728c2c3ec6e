//! The directory in which a pool's task runs.

use crate::host::crash_a_worker;
use crate::way::{Way, each_way};
use multi_proc::prelude::*;
use multi_testkit::{Suite, cases};
use std::path::{Path, PathBuf};
use std::{env, fs};
use tempfile::TempDir;

/// Makes `path` the current directory, with a file that holds `text`.
fn enter(path: &Path, text: &str) {
    fs::create_dir_all(path).unwrap();
    env::set_current_dir(path).unwrap();
    fs::write("file", text).unwrap();
}

fn enter_new(text: &str) -> TempDir {
    let dir = tempfile::tempdir().unwrap();
    enter(dir.path(), text);
    dir
}

fn read(_: &Context, (): ()) -> anyhow::Result<Option<String>> {
    Ok(fs::read_to_string("file").ok())
}

#[track_caller]
fn assert_reads(pool: &Pool, text: Option<&str>) {
    let ctx = Context::new();
    let mut results = pool.map(&ctx, [(); 10], read);
    results.extend([
        pool.call(&ctx, (), read),
        pool.submit(&ctx, (), read).wait(),
    ]);
    results
        .into_iter()
        .for_each(|it| assert_eq!(it.unwrap().as_deref(), text));
}

fn a_call_follows_its_caller() {
    for builder in [Pool::builder(), Pool::builder().fork_each_call()] {
        let old = enter_new("old");
        let pool = builder.workers(2).build().unwrap();
        assert_reads(&pool, Some("old"));
        let _new = enter_new("new");
        assert_reads(&pool, Some("new"));
        drop(old);
        crash_a_worker(&pool);
        assert_reads(&pool, Some("new"));
    }
}

fn a_directory_that_is_made_anew_under_its_old_name_is_another() {
    let dir = tempfile::tempdir().unwrap();
    let (path, pool) = (dir.path().join("work"), Pool::new(1).unwrap());
    for round in 0..100 {
        enter(&path, &round.to_string());
        assert_reads(&pool, Some(&round.to_string()));
        fs::rename(&path, dir.path().join(round.to_string())).unwrap();
    }
}

fn in_a_deleted_directory_a_task_finds_no_other_ones_file() {
    let _old = enter_new("old");
    let pool = Pool::new(1).unwrap();
    drop(enter_new("gone"));
    assert_reads(&pool, None);
}

fn a_waiting_call_keeps_the_directory_in_which_it_was_made() {
    let (pool, ctx) = (Pool::new(1).unwrap(), Context::new());
    let blocker = pool.submit(&ctx, (), |ctx, ()| {
        ctx.wait();
        Ok(())
    });
    let texts = ["a", "b", "c"];
    let calls = texts.map(|text| (enter_new(text), pool.submit(&ctx, (), read)));
    drop(blocker);
    assert_eq!(
        calls.map(|(_dir, call)| call.wait().unwrap().unwrap()),
        texts
    );
}

fn a_map_keeps_the_directory_of_its_start() {
    let (_start, pool) = (enter_new("start"), Pool::new(2).unwrap());
    let mut later = None;
    pool.map_each(&Context::new(), [(); 10_000], read, |outcome| {
        assert_eq!(outcome.result.unwrap().unwrap(), "start");
        if later.is_none() {
            later = Some(enter_new("later"));
            assert_reads(&pool, Some("later"));
        }
    });
}

fn a_tasks_change_of_directory_does_not_reach_the_next_call() {
    let (_dir, pool) = (enter_new("here"), Pool::new(1).unwrap());
    for _ in 0..100 {
        let leave = |_: &Context, ()| Ok(env::set_current_dir("/")?);
        pool.call(&Context::new(), (), leave).unwrap();
        assert_eq!(
            pool.call(&Context::new(), (), read).unwrap().unwrap(),
            "here"
        );
    }
}

fn a_worker_that_on_start_has_moved_stays_there(way: Way) {
    let dir = enter_new("own");
    enter(&dir.path().join("inner"), "the caller's");
    let [text] = way
        .on_start(|| Ok(env::set_current_dir("..")?))
        .run([()], read);
    assert_eq!(text.unwrap().unwrap(), "own");
}

fn a_worker_that_make_has_moved_stays_there() {
    let (own, ctx) = (enter_new("own"), Context::new());
    let _first = enter_new("first");
    let make = |path: PathBuf| Ok(env::set_current_dir(path)?);
    let pool = Pool::builder()
        .workers(1)
        .build_with(own.path().to_owned(), make)
        .unwrap();
    let _second = enter_new("second");
    pool.call(&ctx, (), |_, (), ()| Ok(env::set_current_dir("/")?))
        .unwrap();
    let text = pool.call(&ctx, (), |ctx, (), ()| read(ctx, ()));
    assert_eq!(text.unwrap().unwrap(), "own");
}

fn a_replacement_starts_in_the_directory_of_build() {
    let _build = enter_new("build");
    let make = |()| Ok(fs::read_to_string("file")?);
    let pool = Pool::builder()
        .workers(1)
        .recycle_after(1)
        .build_with((), make)
        .unwrap();
    let _later = enter_new("later");
    for _ in 0..3 {
        let texts = pool.call(&Context::new(), (), |ctx, made, ()| {
            Ok((made.clone(), read(ctx, ())?))
        });
        assert_eq!(
            texts.unwrap(),
            ("build".to_owned(), Some("later".to_owned()))
        );
    }
}

pub fn add(suite: Suite) -> Suite {
    let mut all = each_way![a_worker_that_on_start_has_moved_stays_there];
    all.extend(cases![
        a_call_follows_its_caller,
        a_directory_that_is_made_anew_under_its_old_name_is_another,
        in_a_deleted_directory_a_task_finds_no_other_ones_file,
        a_waiting_call_keeps_the_directory_in_which_it_was_made,
        a_map_keeps_the_directory_of_its_start,
        a_tasks_change_of_directory_does_not_reach_the_next_call,
        a_worker_that_make_has_moved_stays_there,
        a_replacement_starts_in_the_directory_of_build,
    ]);
    suite.module("directories", all)
}
