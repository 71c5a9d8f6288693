//! The bodies of requests.

use crate::problem::Problem;
use axum::body::Bytes;
use axum::http::StatusCode;
use serde::de::DeserializeOwned;

/// Reads a JSON body, whatever its Content-Type says.
pub(super) fn read_json<T: DeserializeOwned>(bytes: &Bytes) -> Result<T, Problem> {
    let text = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
    let json = serde_json::from_slice(text).map_err(|error| {
        Problem::new(StatusCode::BAD_REQUEST, format!("the body is not JSON: {error}"))
    })?;
    talkplane_directory::check_lists(&json)?;
    Ok(talkplane_directory::read(&json)?)
}
