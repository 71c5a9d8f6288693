//! The ways in which a client's request can fail.

/// Why something could not be done.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The server refused a request.
    #[error("the server refused: {status} {reason}")]
    Refused {
        /// The SIP status.
        status: u16,
        /// The reason phrase, and the warning if there is one.
        reason: String,
    },
    /// The server cannot be reached, or does not answer.
    #[error("the server does not answer")]
    NoAnswer,
    /// The floor was not granted.
    #[error("the floor was denied: {}", deny_cause(*.0))]
    FloorDenied(u16),
    /// Speech was cut short, or not begun, for want of the floor.
    #[error("the floor is not ours")]
    NoFloor,
    /// The call, or the client, has ended.
    #[error("the call has ended")]
    Ended,
    /// An argument, a file or an answer is not as it must be.
    #[error("{0}")]
    Invalid(String),
    /// A handset could not get its configuration, log in or get its keys.
    #[error("{0}")]
    SignIn(String),
    /// A socket could not be opened.
    #[error("cannot open a socket: {0}")]
    Socket(#[from] std::io::Error),
}

impl From<talkplane_sip::Malformed> for Error {
    fn from(cause: talkplane_sip::Malformed) -> Self {
        Self::Invalid(format!("the server's message cannot be used: {cause}"))
    }
}

/// The meaning of a Floor Deny's cause, in words.
pub(crate) fn deny_cause(cause: u16) -> &'static str {
    match cause {
        1 => "someone else is talking",
        3 => "nobody else is in the call",
        5 => "this member may only listen",
        7 => "the queue is full",
        _ => "the server gave no common cause",
    }
}
