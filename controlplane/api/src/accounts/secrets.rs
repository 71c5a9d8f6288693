//! Making and checking passwords and tokens.

use crate::problem::Problem;
use argon2::Argon2;
use argon2::password_hash::phc::PasswordHash;
use argon2::password_hash::{PasswordHasher, PasswordVerifier};
use aws_lc_rs::digest::SHA256;
use axum::http::StatusCode;
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;
use std::sync::Arc;
use talkplane_directory::Secret;
use tokio::sync::Semaphore;
use unicode_normalization::UnicodeNormalization;

const PASSWORD_LENGTH: std::ops::RangeInclusive<usize> = 12..=256;
/// The letters of a generated password. None is easily taken for another, or changed by a spreadsheet.
const LETTERS: &[u8] = b"abcdefghjkmnpqrstuvwxyz";

/// A bearer token of 256 random bits.
pub(crate) fn new_token() -> String {
    format!("tp_{}", BASE64.encode(rand::random::<[u8; 32]>()))
}

/// A password of 90 random bits, which can be read out and typed on a radio.
pub(crate) fn new_password() -> String {
    let letter = |_| char::from(LETTERS[rand::random_range(0..LETTERS.len())]);
    [(); 4].map(|()| String::from_iter((0..5).map(letter))).join("-")
}

/// The SHA-256 digest of a random text, which is too long to be guessed from that.
pub(crate) fn digest(text: &str) -> String {
    BASE64.encode(aws_lc_rs::digest::digest(&SHA256, text.as_bytes()))
}

/// Slow work that anyone can ask for. One piece runs at a time, off the API's thread, and only so many wait.
pub(crate) struct SlowLane {
    running: Arc<Semaphore>,
    waiting: Semaphore,
}

impl SlowLane {
    pub(crate) fn new(most_waiting: usize) -> Self {
        Self { running: Semaphore::new(1).into(), waiting: Semaphore::new(most_waiting) }
    }

    pub(crate) async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Problem> {
        let _place = self.waiting.try_acquire().map_err(|_| {
            Problem::new(StatusCode::SERVICE_UNAVAILABLE, "too many are signing in; try again")
        })?;
        let turn = self.running.clone().acquire_owned().await;
        // The work holds the turn, so a caller that goes away does not free it early.
        tokio::task::spawn_blocking(move || (work(), drop(turn)).0).await.map_err(Problem::internal)
    }
}

/// A password as it is hashed, so that it does not matter how a keyboard composes accents.
fn composed(password: &Secret) -> String {
    password.reveal().nfc().collect()
}

/// Hashes a new password, which must be long enough.
pub(crate) async fn hash(lane: &SlowLane, password: &Secret) -> Result<String, Problem> {
    let password = composed(password);
    if !PASSWORD_LENGTH.contains(&password.chars().count()) {
        let (least, most) = PASSWORD_LENGTH.into_inner();
        return Err(Problem::in_field("password", format!("write {least} to {most} characters")));
    }
    let work =
        move || Argon2::default().hash_password(password.as_bytes()).map(|own| own.to_string());
    lane.run(work).await?.map_err(Problem::internal)
}

/// Whether a password is that of a hash. Without a hash it takes as long, so as not to tell which accounts exist.
pub(crate) async fn verify(
    lane: &SlowLane,
    password: &Secret,
    hash: Option<String>,
) -> Result<bool, Problem> {
    let password = composed(password);
    lane.run(move || match hash.as_deref().map(PasswordHash::new) {
        Some(Ok(hash)) => Argon2::default().verify_password(password.as_bytes(), &hash).is_ok(),
        _ => {
            let _ = std::hint::black_box(Argon2::default().hash_password(password.as_bytes()));
            false
        }
    })
    .await
}
