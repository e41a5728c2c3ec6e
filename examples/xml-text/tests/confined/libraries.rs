//! SQLite, and liblzma's threaded decoder.

use crate::LANDLOCK;
use liblzma::read::{XzDecoder, XzEncoder};
use liblzma::stream::MtStreamBuilder;
use multi_proc::{Context, Pool, Sandbox};
use multi_testkit::{Case, cases};
use rusqlite::Connection;
use std::fs;
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

pub fn cases() -> Vec<Case> {
    let mut all = cases![sqlite_needs_no_grant_in_memory, xz_decodes_on_threads];
    let with_path = cases![sqlite_keeps_a_database_in_a_granted_folder];
    all.extend(with_path.into_iter().map(|it| it.needs(LANDLOCK)));
    all
}

const FILL: &str = "CREATE TABLE IF NOT EXISTS t (n);
    WITH RECURSIVE c(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM c WHERE n < 10000)
    INSERT INTO t SELECT n FROM c ORDER BY random()";

fn sum(connection: &Connection) -> anyhow::Result<i64> {
    Ok(connection.query_row("SELECT sum(n) FROM t", [], |row| row.get(0))?)
}

fn sqlite_needs_no_grant_in_memory() {
    let total = Pool::builder()
        .sandbox(Sandbox::new())
        .isolate((), |_, ()| {
            let connection = Connection::open_in_memory()?;
            connection.execute_batch(FILL)?;
            sum(&connection)
        });
    assert_eq!(total.unwrap(), 50_005_000);
}

fn sqlite_keeps_a_database_in_a_granted_folder() {
    for journal in ["delete", "wal"] {
        let [folder, other] = [(); 2].map(|()| tempfile::tempdir().unwrap());
        let [path, private] = [&folder, &other].map(|it| it.path().join("data.db"));
        let own = Connection::open(&path).unwrap();
        own.pragma_update(None, "journal_mode", journal).unwrap();

        // SQLite looks there first for a place to put its temporary files.
        let builder = Pool::builder()
            .workers(2)
            .env("SQLITE_TMPDIR", folder.path());
        let builder = builder.sandbox(Sandbox::new().write(&folder));
        let pool = builder
            .build_with(path, |path: PathBuf| Ok(Connection::open(path)?))
            .unwrap();
        let ctx = Context::new();
        let run = |sql: String| pool.call(&ctx, sql, |_, it, sql| Ok(it.execute_batch(&sql)?));
        [FILL, FILL, "VACUUM"]
            .into_iter()
            .for_each(|sql| run(sql.into()).unwrap());
        assert_eq!(sum(&own).unwrap(), 2 * 50_005_000);

        let copy = format!("VACUUM INTO '{}'", private.display());
        assert!(run(copy.clone()).is_err() && !private.exists());
        own.execute_batch(&copy).unwrap();
    }
}

fn xz_decodes_on_threads() {
    let text = String::from_iter((0..100_000).map(|n| format!("line {n}\n")));
    let encoder = MtStreamBuilder::new()
        .threads(2)
        .preset(0)
        .block_size(64 << 10)
        .encoder();
    let mut packed = Vec::new();
    XzEncoder::new_stream(text.as_bytes(), encoder.unwrap())
        .read_to_end(&mut packed)
        .unwrap();

    let decode: fn(&Context, Vec<u8>) -> _ = |_, packed| {
        // The folder has a link for each thread.
        let threads = || fs::metadata("/proc/self/task").map(|it| it.nlink());
        let (before, mut options) = (threads()?, MtStreamBuilder::new());
        let decoder = options
            .threads(4)
            .memlimit_threading(u64::MAX)
            .memlimit_stop(u64::MAX)
            .decoder()?;
        let (mut reader, mut text) = (XzDecoder::new_stream(&packed[..], decoder), String::new());
        reader.read_to_string(&mut text)?;
        Ok((text, threads()? - before))
    };
    let confined = Pool::builder().sandbox(Sandbox::new());
    for builder in [confined.clone(), confined.fork_each_call()] {
        let (decoded, threads) = builder.isolate(packed.clone(), decode).unwrap();
        assert!(decoded == text && threads > 0, "{threads} threads");
    }
}
