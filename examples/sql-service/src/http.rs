//! What runs in the server: requests become calls.

use crate::answer::{refusal, respond};
use crate::database;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::Response;
use axum::routing::{get, post};
use axum::{Json, Router};
use multi_proc::{Context, StatefulPool};
use rusqlite::Connection;
use serde_json::{Value, json};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

type Workers = Arc<StatefulPool<Connection>>;

pub fn routes(pool: Workers) -> Router {
    Router::new()
        .route("/sql", post(sql))
        .route("/stats", get(stats))
        .with_state(pool)
}

/// When a client hangs up, axum drops this future and its replies, which cancels the query.
async fn sql(State(pool): State<Workers>, headers: HeaderMap, sql: String) -> Response {
    // A browser lets any web page post to a port of this machine.
    if headers.contains_key(header::ORIGIN) {
        return refusal(StatusCode::FORBIDDEN, "web pages may not post SQL".into());
    }
    static REQUESTS: AtomicU64 = AtomicU64::new(1);
    let span = tracing::info_span!("request", id = REQUESTS.fetch_add(1, Relaxed));
    respond(span.in_scope(|| pool.submit_streaming(&Context::new(), sql, database::query))).await
}

async fn stats(State(pool): State<Workers>) -> Json<Value> {
    let stats = pool.stats();
    Json(json!({
        "workers": stats.workers,
        "busy": stats.busy,
        "waiting": stats.waiting,
        "succeeded": stats.succeeded,
        "failed": stats.failed,
        "restarts": stats.restarts,
    }))
}
