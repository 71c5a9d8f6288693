//! One folder: the journal, and the index by which it is searched.

mod circle;
mod index;
mod made_up;
mod reader;
mod retention;
mod search;
#[cfg(test)]
pub(crate) mod tests;
mod writer;

pub(crate) use index::Index;
pub use made_up::fill_for_benchmark;
pub use reader::Reader;
pub(crate) use reader::{MAX_CHUNKS, Order};
pub(crate) use search::Search;
pub(crate) use writer::Writer;
