//! Definitions' entity tags, and `If-Match` (RFC 9110 8.8.3, 13.1.1).

use crate::problem::Problem;
use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::http::{StatusCode, header};
use std::convert::Infallible;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, RandomState};
use std::sync::LazyLock;
use talkplane_directory::Definition;

/// The key of the tags of definitions that have a secret. Without one, a reader could test guesses of a password.
static KEY: LazyLock<RandomState> = LazyLock::new(RandomState::new);

/// A definition's strong entity tag, with its quotes. That of one with a secret also changes at a restart.
pub(super) fn entity_tag(definition: &Definition) -> String {
    let json = definition.to_json();
    let hash = if json == definition.to_public_json() {
        BuildHasherDefault::<DefaultHasher>::new().hash_one(json.to_string())
    } else {
        KEY.hash_one(json.to_string())
    };
    format!("\"{hash:016x}\"")
}

/// The entity tags in a request's `If-Match`, if it has that header.
pub(super) struct IfMatch(Option<Vec<String>>);

impl<S: Sync> FromRequestParts<S> for IfMatch {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Infallible> {
        let lines = parts.headers.get_all(header::IF_MATCH).iter();
        let tags = lines.flat_map(|line| line.to_str().unwrap_or_default().split(','));
        let tags = Vec::from_iter(tags.map(|tag| tag.trim().to_string()));
        Ok(Self(Some(tags).filter(|tags| !tags.is_empty())))
    }
}

impl IfMatch {
    /// Refuses with 412 if the request names another version of a definition than the present one.
    pub(super) fn check(&self, present: Option<&Definition>) -> Result<(), Problem> {
        let Some(tags) = &self.0 else { return Ok(()) };
        let cause = match present.map(entity_tag) {
            Some(own) if tags.iter().any(|tag| *tag == own || tag == "*") => return Ok(()),
            Some(_) => "it has been changed since it was read; read it again",
            None => "it does not exist, or has been deleted since it was read",
        };
        Err(Problem::new(StatusCode::PRECONDITION_FAILED, cause))
    }
}
