//! Turning a query's replies into a response, whose body is sent as the rows come.

use axum::Json;
use axum::body::Body;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use multi_proc::{ErrorKind, Replies, TaskError};
use serde_json::json;
use std::convert::Infallible;
use std::time::Duration;
use tokio::time::{Instant, timeout_at};

/// The status cannot change once it is sent. So it waits for this many bytes, or for this long after
/// the first row, by when most queries have ended.
const FIRST_BYTES: usize = 64 << 10;
const FIRST_WAIT: Duration = Duration::from_millis(100);

/// The pieces are those of [`query`](crate::database::query).
pub async fn respond(mut pieces: Replies<String>) -> Response {
    let (mut start, mut deadline) = (String::new(), None);
    while start.len() < FIRST_BYTES {
        let piece = match deadline {
            None => Ok(pieces.recv().await),
            Some(deadline) => timeout_at(deadline, pieces.recv()).await,
        };
        match piece {
            Ok(Some(Ok(piece))) => start += &piece,
            Ok(Some(Err(error))) => return refusal(status_of(&error), error.to_string()),
            Ok(None) => return json_response(start + "]}"),
            Err(_) => break,
        }
        deadline.get_or_insert_with(|| Instant::now() + FIRST_WAIT);
    }
    // When the client hangs up, axum drops the body and its replies, which cancels the query.
    let rest = stream::unfold(Some(pieces), async |pieces| {
        let mut pieces = pieces?;
        Some(match pieces.recv().await {
            Some(Ok(piece)) => (piece, Some(pieces)),
            Some(Err(error)) => (format!("],\"error\":{}}}", json!(error.to_string())), None),
            None => ("]}".to_owned(), None),
        })
    });
    let chunks = stream::iter([start]).chain(rest).ready_chunks(256);
    json_response(Body::from_stream(
        chunks.map(|it| Ok::<_, Infallible>(it.concat())),
    ))
}

fn json_response(body: impl IntoResponse) -> Response {
    ([(header::CONTENT_TYPE, "application/json")], body).into_response()
}

fn status_of(error: &TaskError) -> StatusCode {
    match error.kind() {
        ErrorKind::Failed | ErrorKind::Codec => StatusCode::BAD_REQUEST,
        ErrorKind::TimedOut => StatusCode::GATEWAY_TIMEOUT,
        ErrorKind::Overloaded | ErrorKind::NotStarted | ErrorKind::Cancelled => {
            StatusCode::SERVICE_UNAVAILABLE
        }
        _ => StatusCode::INTERNAL_SERVER_ERROR,
    }
}

pub fn refusal(status: StatusCode, error: String) -> Response {
    (status, Json(json!({ "error": error }))).into_response()
}
