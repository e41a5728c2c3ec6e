//! What runs in a worker: its connection, and one query.

use multi_proc::Context;
use rusqlite::Connection;
use rusqlite::hooks::{AuthAction, AuthContext, Authorization};
use rusqlite::types::ValueRef;
use serde_json::{Value, json};
use std::path::{Path, PathBuf};

/// Makes the file if need be, in the mode where readers and a writer do not wait for each other.
/// Workers that did this all at once would find it locked.
pub fn create(path: &Path) -> anyhow::Result<()> {
    Ok(Connection::open(path)?.pragma_update(None, "journal_mode", "wal")?)
}

/// A worker's state.
pub fn connect(path: PathBuf) -> anyhow::Result<Connection> {
    let connection = Connection::open(path)?;
    connection.authorizer(Some(authorize));
    Ok(connection)
}

/// Refuses what would change the connection for the next client, or reach another file.
fn authorize(request: AuthContext<'_>) -> Authorization {
    use AuthAction::{Attach, Insert, Pragma, Savepoint, Transaction};
    match request.action {
        Attach { .. } | Savepoint { .. } | Transaction { .. } => Authorization::Deny,
        Pragma { pragma_value, .. } if pragma_value.is_some() => Authorization::Deny,
        Insert { .. } if request.database_name == Some("temp") => Authorization::Deny,
        _ => Authorization::Allow,
    }
}

/// Runs one statement, and gives its rows as JSON.
pub fn query(ctx: &Context, connection: &mut Connection, sql: String) -> anyhow::Result<String> {
    // A query that stops by itself keeps its worker. One that is stuck in a single step is killed.
    let watched = ctx.clone();
    connection.progress_handler(1000, Some(move || watched.is_cancelled()));
    let answer = run(connection, &sql);
    if answer.is_err() {
        // SQLite says only "interrupted". The context says why.
        ctx.check()?;
    }
    // Its own message is the whole story, and its source repeats it.
    Ok(answer
        .map_err(|error| anyhow::anyhow!("{error}"))?
        .to_string())
}

fn run(connection: &Connection, sql: &str) -> rusqlite::Result<Value> {
    let mut statement = connection.prepare(sql)?;
    let mut answer = json!({ "columns": statement.column_names(), "pid": std::process::id() });
    let width = statement.column_count();
    let rows = statement.query_map([], |row| {
        (0..width).map(|at| row.get_ref(at).map(to_json)).collect()
    })?;
    answer["rows"] = Value::Array(rows.collect::<Result<_, _>>()?);
    Ok(answer)
}

fn to_json(value: ValueRef<'_>) -> Value {
    match value {
        ValueRef::Null => Value::Null,
        ValueRef::Integer(number) => number.into(),
        ValueRef::Real(number) => number.into(),
        ValueRef::Text(text) => String::from_utf8_lossy(text).into(),
        ValueRef::Blob(bytes) => bytes.into(),
    }
}
