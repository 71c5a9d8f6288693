//! Why the store fails.

/// Why the store could not be read or written.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum StoreError {
    /// SQLite's disk is full.
    #[error("the disk is full; free some space")]
    Full,
    /// What is stored cannot be read, for this cause.
    #[error("the database is damaged ({0}); stop the server, and put a backup in its place")]
    Damaged(String),
    /// The file belongs to another program.
    #[error("the file is not a talkplane database")]
    Foreign,
    /// A later release wrote the store, in this format.
    #[error("a later talkplane wrote it, in format {0}; use that version, or an earlier backup")]
    TooNew(usize),
    /// Another process holds the file's lock.
    #[error("another process has it open")]
    InUse,
    /// The space that etcd may use is full.
    #[error("etcd's quota is used up; compact and defragment it, and disarm its alarm")]
    OverQuota,
    /// This node is no longer its cluster's leader.
    #[error("this node has lost its lease in etcd")]
    Deposed,
    /// This node serves its cluster, or a part of it, without etcd.
    #[error(
        "this node is isolated: it serves calls without etcd, and stores what has happened once that is back"
    )]
    Isolated,
    /// The store's thread has ended.
    #[error("the store's thread has ended")]
    Gone,
    /// Any other cause, in words.
    #[error("{0}")]
    Other(String),
}
