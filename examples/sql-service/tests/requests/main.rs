//! The service, as its clients see it.

mod server;

use multi_testkit::{Case, Suite, cases, eventually};
use nix::sys::signal::{SIGKILL, SIGTERM};
use rusqlite::Connection;
use serde_json::{Value, json};
use server::{Server, command, signal};
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Mutex;
use std::thread;
use std::time::Duration;
use tempfile::TempDir;

const RUNAWAY: &str = "with n(i) as (select 1 union all select i from n) select count(*) from n";
/// Grows a string inside SQLite.
const HOG: &str = "select length(group_concat(printf('%.*c', 1000000, 'x')))
    from (with n(i) as (select 1 union all select i from n) select i from n limit 900)";
/// Grows one row, outside SQLite.
const FLOOD: &str = "select zeroblob(30000000)";
const ENDLESS: &str = "with n(i) as (select 1 union all select i + 1 from n) select i from n";
const PATIENT: &str = "--timeout-ms 600000";

fn database() -> (TempDir, PathBuf) {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("test.db");
    (dir, path)
}

fn pid(answer: &Value) -> u32 {
    answer["pid"].as_u64().unwrap().try_into().unwrap()
}

fn statements_run_and_their_rows_come_back() {
    let (_dir, path) = database();
    let server = Server::start(&path, "--workers 2");
    server.post("create table t(a, b)").ok();
    server
        .post("insert into t values (1, 'é'), (0.5, x'07'), (null, '')")
        .ok();
    let answer = server.post("select * from t").ok();
    assert_eq!(answer["columns"], json!(["a", "b"]));
    assert_eq!(answer["rows"], json!([[1, "é"], [0.5, [7]], [null, ""]]));
    server.post("selec 1").fails(400, "syntax error");
    server
        .post("select 1; select 2")
        .fails(400, "Multiple statements");
    let stats = [
        "workers",
        "busy",
        "waiting",
        "succeeded",
        "failed",
        "restarts",
    ];
    assert_eq!(stats.map(|name| server.stat(name)), [2, 0, 0, 3, 2, 0]);
}

fn a_client_cannot_change_the_connection_or_reach_another_file() {
    let (dir, path) = database();
    let server = Server::start(&path, "--workers 1");
    let other = dir.path().join("other.db");
    for sql in [
        "begin",
        "savepoint s",
        "pragma query_only = true",
        "create temp table t(a)",
        "create view temp.t as select 1",
        &format!("attach '{}' as other", other.display()),
        &format!("vacuum into '{}'", other.display()),
    ] {
        server.post(sql).fails(400, "authoriz");
    }
    assert!(!other.exists());
    let from_a_page = server.send("POST /sql", "Origin: null\r\n", "select 1");
    from_a_page.fails(403, "web pages");
}

fn a_runaway_query_times_out_and_keeps_its_worker() {
    let (_dir, path) = database();
    let server = Server::start(&path, "--workers 1 --timeout-ms 500");
    let before = pid(&server.post("select 1").ok());
    server.post(RUNAWAY).fails(504, "timed out");
    assert_eq!(pid(&server.post("select 1").ok()), before);
}

#[cfg(target_os = "linux")]
fn a_memory_hog_is_stopped_and_the_next_query_has_room() {
    let (_dir, path) = database();
    let server = Server::start(&path, &format!("--workers 1 {PATIENT}"));
    for hog in [HOG, FLOOD] {
        // Either an allocation fails, or the pool sees the growth first and kills the worker.
        let (status, body) = server.post(hog).answer();
        assert!(matches!(status, 400 | 500), "{status} {body}");
        assert!(body["error"].as_str().unwrap().contains("memory"), "{body}");
        let large = server.post("select length(randomblob(100000000))").ok();
        assert_eq!(large["rows"], json!([[100_000_000]]));
    }
}

fn overload_gets_503_and_hanging_up_frees_the_worker() {
    let (_dir, path) = database();
    let server = Server::start(&path, &format!("--workers 1 --queue 2 {PATIENT}"));
    let runaway = server.post(RUNAWAY);
    server.wait_for("busy", 1);
    let waiting = [1, 2].map(|n| server.post(&format!("select {n}")));
    server.wait_for("waiting", 2);
    server.post("select 3").fails(503, "queue");
    drop(runaway);
    let rows = waiting.map(|request| request.ok()["rows"][0][0].take());
    assert_eq!(rows, [1, 2]);
}

fn a_large_answer_is_whole_and_a_late_error_ends_it() {
    let (_dir, path) = database();
    let server = Server::start(&path, &format!("--workers 1 {PATIENT}"));
    // More than the 16 MiB that one reply may have.
    let sql = format!("select i, printf('%.*c', 1000, 'x') from ({ENDLESS} limit 20000)");
    let answer = server.post(&sql).ok();
    let numbers = answer["rows"]
        .as_array()
        .unwrap()
        .iter()
        .map(|it| it[0].as_u64());
    assert!(numbers.eq((1..=20_000).map(Some)));

    let sql = format!("select iif(i < 20000, i, json('bad' || i)) from ({ENDLESS})");
    let (status, answer) = server.post(&sql).answer();
    assert_eq!((status, &answer["error"]), (200, &json!("malformed JSON")));
    assert_eq!(answer["rows"].as_array().unwrap().len(), 19_999);
}

fn rows_come_as_they_are_found_and_hanging_up_stops_the_query() {
    let (_dir, path) = database();
    let server = Server::start(&path, &format!("--workers 1 {PATIENT}"));
    let worker = pid(&server.post("select 1").ok());
    assert!(server.has_logged(&["request{id=1}", "query ended rows=1"]));
    // The second never finds another row.
    for (id, sql) in [(2, ENDLESS), (3, &format!("{ENDLESS} where i < 4"))] {
        server.post(sql).read_past("[[1],[2],[3]");
        let words = [
            &format!("request{{id={id}}}"),
            "query stopped",
            "the call was dropped",
        ];
        eventually("the worker has logged", || server.has_logged(&words));
    }
    assert_eq!(pid(&server.post("select 1").ok()), worker);
}

fn sigterm_finishes_running_and_waiting_queries() {
    let (_dir, path) = database();
    let mut server = Server::start(&path, &format!("--workers 1 {PATIENT}"));
    let worker = pid(&server.post("create table t(a)").ok());
    // Holding the write lock keeps the first insert running until the signal has been seen.
    let lock = Connection::open(&path).unwrap();
    lock.execute_batch("begin immediate").unwrap();
    let inserts = [1, 2].map(|n| server.post(&format!("insert into t values ({n})")));
    server.wait_for("busy", 1);
    server.wait_for("waiting", 1);

    signal(server.child.id(), SIGTERM).unwrap();
    assert_eq!(server.line(), "draining");
    lock.execute_batch("commit").unwrap();
    inserts.into_iter().for_each(|insert| drop(insert.ok()));
    assert!(server.child.wait().unwrap().success());
    assert!(signal(worker, None).is_err(), "the worker is still there");
    let sum = lock.query_row("select sum(a) from t", [], |row| row.get(0));
    assert_eq!(sum, Ok(3));
}

/// What the clients of a storm have seen.
#[derive(Default)]
struct Seen {
    inserted: Vec<u64>,
    /// Inserts whose worker was killed, before or after the commit.
    unsure: Vec<u64>,
    sums: usize,
    killed: Vec<u32>,
    lost: usize,
}

/// One client's request number `id`.
fn storm_request(server: &Server, id: u64, seen: &Mutex<Seen>) {
    let insert = id.is_multiple_of(2);
    let sql = match insert {
        true => format!("insert into t values ({id}) returning a * (a + 1) / 2"),
        false => format!(
            "with n(i) as (select 1 union all select i + 1 from n where i < {id}) select sum(i) from n"
        ),
    };
    let (status, body) = server.post(&sql).answer();
    let mut seen = seen.lock().unwrap();
    if !body["error"].is_null() {
        let message =
            "killed by SIGKILL, probably because the system or its container ran out of memory";
        assert_eq!(body["error"], message);
        assert_eq!(status, if body["rows"].is_null() { 500 } else { 200 });
        seen.lost += 1;
        return seen.unsure.push(id);
    }
    assert_eq!(body["rows"], json!([[id * (id + 1) / 2]]), "{sql}");
    match insert {
        true => seen.inserted.push(id),
        false => seen.sums += 1,
    }
    // By now that worker runs another client's query.
    let worker = pid(&body);
    if fastrand::u8(..15) == 0 && !seen.killed.contains(&worker) && signal(worker, SIGKILL).is_ok()
    {
        seen.killed.push(worker);
    }
}

fn good_answers_are_right_among_bad_queries_and_kills() {
    let (_dir, path) = database();
    let server = &Server::start(&path, "--workers 3 --timeout-ms 3000");
    server.post("create table t(a)").ok();
    let seen = Mutex::default();
    thread::scope(|s| {
        let client = |first: u64| {
            let seen = &seen;
            s.spawn(move || (first..first + 150).for_each(|id| storm_request(server, id, seen)))
        };
        let clients = [1000, 2000, 3000, 4000].map(client);
        let bad = [RUNAWAY, "selec", HOG, "begin", FLOOD, "select * from none"];
        for (sent, sql) in bad.iter().cycle().enumerate() {
            if sent >= bad.len() && clients.iter().all(|client| client.is_finished()) {
                break;
            }
            if cfg!(target_os = "linux") || ![HOG, FLOOD].contains(sql) {
                let (status, body) = server.post(sql).answer();
                assert!(matches!(status, 400 | 500 | 504), "{sql}: {status} {body}");
            }
        }
    });

    let mut seen: Seen = seen.into_inner().unwrap();
    assert!(seen.sums > 200 && seen.inserted.len() > 200 && seen.killed.len() > 5);
    assert!(
        seen.lost <= seen.killed.len(),
        "a kill cost several queries"
    );
    let rows = server.post("select a from t order by a").ok()["rows"].take();
    let mut stored: Vec<u64> = serde_json::from_value::<Vec<[u64; 1]>>(rows)
        .unwrap()
        .concat();
    assert!(stored.is_sorted_by(|a, b| a < b), "an insert ran twice");
    stored.retain(|id| !seen.unsure.contains(id));
    seen.inserted.sort_unstable();
    assert_eq!(stored, seen.inserted);
    assert_eq!(
        server.post("pragma integrity_check").ok()["rows"],
        json!([["ok"]])
    );
    server.wait_for("workers", 3);
}

fn a_bad_start_says_why() {
    let (dir, path) = database();
    for (database, options, words) in [
        (dir.path().join("none/test.db"), "", "cannot open"),
        (path.clone(), "--workers 0", "give at least 1"),
        (path, "--queue many", "usage:"),
    ] {
        let output = command(&database, options).output().unwrap();
        let errors = String::from_utf8(output.stderr).unwrap();
        assert!(
            !output.status.success() && errors.contains(words),
            "{errors}"
        );
    }
}

fn main() -> ExitCode {
    let cases = cases![
        statements_run_and_their_rows_come_back,
        a_client_cannot_change_the_connection_or_reach_another_file,
        a_runaway_query_times_out_and_keeps_its_worker,
        #[cfg(target_os = "linux")]
        a_memory_hog_is_stopped_and_the_next_query_has_room,
        overload_gets_503_and_hanging_up_frees_the_worker,
        a_large_answer_is_whole_and_a_late_error_ends_it,
        rows_come_as_they_are_found_and_hanging_up_stops_the_query,
        sigterm_finishes_running_and_waiting_queries,
        good_answers_are_right_among_bad_queries_and_kills,
        a_bad_start_says_why,
    ];
    let patient = |case: Case| case.timeout(Duration::from_secs(60));
    Suite::new().cases(cases.into_iter().map(patient)).run()
}
