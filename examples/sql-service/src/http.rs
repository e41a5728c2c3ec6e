//! What runs in the server: requests become calls, and errors become statuses.

use crate::database;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use multi_proc::{Context, ErrorKind, StatefulPool};
use rusqlite::Connection;
use serde_json::{Value, json};
use std::sync::Arc;

type Workers = Arc<StatefulPool<Connection>>;

pub fn routes(pool: Workers) -> Router {
    Router::new()
        .route("/sql", post(sql))
        .route("/stats", get(stats))
        .with_state(pool)
}

/// When a client hangs up, axum drops this future and its call, which cancels the query.
async fn sql(State(pool): State<Workers>, headers: HeaderMap, sql: String) -> Response {
    // A browser lets any web page post to a port of this machine.
    if headers.contains_key(header::ORIGIN) {
        return refusal(StatusCode::FORBIDDEN, "web pages may not post SQL".into());
    }
    match pool.submit(&Context::new(), sql, database::query).await {
        Ok(answer) => ([(header::CONTENT_TYPE, "application/json")], answer).into_response(),
        Err(error) => {
            let status = match error.kind() {
                ErrorKind::Failed | ErrorKind::Codec => StatusCode::BAD_REQUEST,
                ErrorKind::TimedOut => StatusCode::GATEWAY_TIMEOUT,
                ErrorKind::Overloaded | ErrorKind::NotStarted | ErrorKind::Cancelled => {
                    StatusCode::SERVICE_UNAVAILABLE
                }
                _ => StatusCode::INTERNAL_SERVER_ERROR,
            };
            refusal(status, error.to_string())
        }
    }
}

fn refusal(status: StatusCode, error: String) -> Response {
    (status, Json(json!({ "error": error }))).into_response()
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
