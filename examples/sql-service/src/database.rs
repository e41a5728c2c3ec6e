//! What runs in a worker: its connection, and one query.

use multi_proc::{Context, ReplySender};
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

/// Runs one statement, and sends its answer as pieces of JSON, one for each row. The caller adds the
/// end, which closes the array of rows and the object.
pub fn query(
    ctx: &Context,
    connection: &mut Connection,
    sql: String,
    out: &mut ReplySender<String>,
) -> anyhow::Result<()> {
    // A query that stops by itself keeps its worker. One that is stuck in a single step is killed.
    let watched = ctx.clone();
    connection.progress_handler(1000, Some(move || watched.is_cancelled()));
    let mut rows = 0;
    let result = send_rows(connection, &sql, out, &mut rows).or_else(|error| {
        // SQLite says only "interrupted". The context says why.
        ctx.check()?;
        Err(error)
    });
    match &result {
        Ok(()) => tracing::info!(rows, "query ended"),
        Err(error) => tracing::warn!(rows, "query stopped: {error}"),
    }
    result
}

fn send_rows(
    connection: &Connection,
    sql: &str,
    out: &mut ReplySender<String>,
    count: &mut u64,
) -> anyhow::Result<()> {
    // Its own message is the whole story, and its source repeats it.
    let plain = |error: rusqlite::Error| anyhow::anyhow!("{error}");
    let mut statement = connection.prepare(sql).map_err(plain)?;
    let (columns, pid) = (json!(statement.column_names()), std::process::id());
    let head = format!(r#"{{"columns":{columns},"pid":{pid},"rows":["#);
    let width = statement.column_count();
    let rows = statement.query_map([], |row| {
        (0..width).map(|at| row.get_ref(at).map(to_json)).collect()
    });
    for row in rows.map_err(plain)? {
        let row: Value = row.map_err(plain)?;
        let before = if *count == 0 { &head } else { "," };
        out.send(&format!("{before}{row}"))?;
        *count += 1;
    }
    if *count == 0 {
        out.send(&head)?;
    }
    Ok(())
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
