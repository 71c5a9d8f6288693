//! Answering questions from one archive, beside its writer.

use super::search::Search;
use crate::journal::{self, Place, Record, read_record};
use crate::question::{Answer, Question};
use crate::{Error, Hold};
use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{Sender, SyncSender, channel};
use std::time::Duration;

/// The most bursts in one answer, and the most chunks of voice.
const MAX_BURSTS: usize = 1001;
pub(crate) const MAX_CHUNKS: usize = 120;
/// The most chunks of one burst that are found: two days' worth.
const MAX_PLACES: usize = 350_000;
/// How many bytes of a record of voice hold the place of the one before.
const LINK_BYTES: usize = 24;
const ORDER_TIMEOUT: Duration = Duration::from_secs(10);

/// A change of a hold, which only the writer can make.
pub(crate) struct Order {
    pub(crate) name: String,
    pub(crate) hold: Option<Hold>,
    pub(crate) reply: Sender<Result<(), Error>>,
}

/// The way to read one node's archive. Each of its methods blocks.
#[derive(Clone)]
pub struct Reader {
    folder: PathBuf,
    writer: Option<SyncSender<Order>>,
}

/// The journal's files, of which the last that was used stays open.
struct Files<'a> {
    folder: &'a Path,
    open: Option<(u32, File)>,
}

impl Files<'_> {
    fn read(&mut self, place: Place, most: Option<usize>) -> Result<Vec<u8>, Error> {
        let (_, file) = match self.open.take().filter(|(number, _)| *number == place.file) {
            Some(open) => self.open.insert(open),
            None => {
                self.open.insert((place.file, File::open(journal::path(self.folder, place.file))?))
            }
        };
        read_record(file, place, most)
    }
}

impl Reader {
    /// The reader of a folder that no recorder of this process writes to.
    pub fn of(folder: PathBuf) -> Self {
        Self { folder, writer: None }
    }

    pub(crate) fn beside(folder: PathBuf, writer: SyncSender<Order>) -> Self {
        Self { folder, writer: Some(writer) }
    }

    /// Answers a question of a [`crate::Library`]'s. Both are JSON.
    pub fn answer(&self, question: &[u8]) -> Vec<u8> {
        let unknown =
            |_| Error::Refused("this media node does not know that question; upgrade it".into());
        let answer = serde_json::from_slice(question)
            .map_err(unknown)
            .and_then(|question| self.serve(question));
        serde_json::to_vec(&answer).unwrap_or_default()
    }

    fn search<T: Default>(
        &self,
        read: impl FnOnce(Search) -> Result<T, Error>,
    ) -> Result<T, Error> {
        Search::within(&self.folder, read).map(Option::unwrap_or_default)
    }

    fn serve(&self, question: Question) -> Result<Answer, Error> {
        let mut files = Files { folder: &self.folder, open: None };
        Ok(match question {
            Question::Search { filter, before, most } => Answer::Bursts(
                self.search(|index| index.newest(&filter, before, most.min(MAX_BURSTS)))?,
            ),
            Question::Burst(number) => {
                Answer::Bursts(self.search(|index| index.burst(number))?.into_iter().collect())
            }
            Question::Places(number) => {
                let burst = self
                    .search(|index| index.burst(number))?
                    .ok_or(Error::Missing("burst".into()))?;
                let (mut places, mut next) = (Vec::new(), burst.voice);
                while let Some(place) = next.filter(|_| places.len() < MAX_PLACES) {
                    // A record of voice begins with its kind, its burst and that place.
                    let start = files.read(place, Some(LINK_BYTES)).unwrap_or_default();
                    let link = postcard::from_bytes::<(u32, u64, Option<Place>)>(&start).ok();
                    let Some((_, _, earlier)) =
                        link.filter(|&(_, own, earlier)| own == number && earlier < Some(place))
                    else {
                        break;
                    };
                    places.push(place);
                    next = earlier;
                }
                places.reverse();
                Answer::Places(places, next.is_none())
            }
            Question::Voice(places) => {
                let read =
                    |&place| match postcard::from_bytes(&files.read(place, None).ok()?).ok()? {
                        Record::Voice { earlier, chunk, checksum, .. } => {
                            Some(chunk).filter(|own| own.checksum(earlier) == checksum)
                        }
                        _ => None,
                    };
                Answer::Voice(places.iter().take(MAX_CHUNKS).map(read).collect())
            }
            Question::Holds => Answer::Holds(self.search(|index| Ok(index.state()?.holds))?),
            Question::Hold(hold) => self.order(hold.name.clone(), Some(hold))?,
            Question::Release(name) => self.order(name, None)?,
            Question::Head => {
                Answer::Head(hex::encode(self.search(|index| Ok(index.state()?.position.hash))?))
            }
        })
    }

    fn order(&self, name: String, hold: Option<Hold>) -> Result<Answer, Error> {
        let (reply, outcome) = channel();
        let is_sent = self
            .writer
            .as_ref()
            .is_some_and(|writer| writer.try_send(Order { name, hold, reply }).is_ok());
        let outcome = outcome.recv_timeout(ORDER_TIMEOUT).ok().filter(|_| is_sent);
        outcome
            .unwrap_or(Err(Error::Storage("the disk does not answer".into())))
            .and(Ok(Answer::Done))
    }
}
