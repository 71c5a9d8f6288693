//! The archives of all of a site's media nodes, read as one.

use crate::packets::Chunk;
use crate::question::{Answer, Question};
use crate::{Burst, Error, Filter, Hold, Reader};
use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

/// How many bursts are asked for at a time, where all are wanted.
const PAGE: usize = 1000;

/// The way to each media node's archive. A single server's one node has an empty name.
pub trait Archives: Send + Sync {
    /// The nodes that should answer.
    fn nodes(&self) -> Vec<String>;

    /// Has a node's [`Reader`] answer a question. It blocks, and gives `None` if the node does not answer in time.
    fn ask(&self, node: &str, question: Vec<u8>) -> Option<Vec<u8>>;
}

impl Archives for Reader {
    fn nodes(&self) -> Vec<String> {
        vec![String::new()]
    }

    fn ask(&self, _: &str, question: Vec<u8>) -> Option<Vec<u8>> {
        Some(self.answer(&question))
    }
}

/// What names a burst in a whole site: `17`, or in a cluster `m1-17`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct BurstId {
    node: String,
    number: u64,
}

impl BurstId {
    /// Reads one.
    pub fn parse(text: &str) -> Option<Self> {
        let (node, number) = text.rsplit_once('-').unwrap_or(("", text));
        Some(Self { node: node.into(), number: number.parse().ok()? })
    }
}

impl fmt::Display for BurstId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}{}{}", self.node, if self.node.is_empty() { "" } else { "-" }, self.number)
    }
}

/// A burst, with the name by which any node finds it.
#[derive(Clone, Debug)]
pub struct Located {
    /// Its name.
    pub id: BurstId,
    /// The burst.
    pub burst: Burst,
}

impl Located {
    /// Where it stands among the results of a search.
    pub fn rank(&self) -> (u64, BurstId) {
        (self.burst.started, self.id.clone())
    }
}

/// What the nodes have answered.
#[derive(Debug)]
pub struct Found<T> {
    /// What was found.
    pub items: Vec<T>,
    /// The nodes that did not answer, which may have more.
    pub unreachable: Vec<String>,
}

/// A site's recordings. Each of its methods blocks.
#[derive(Clone)]
pub struct Library(Arc<dyn Archives>);

fn unfit() -> Error {
    Error::Storage("a media node's answer cannot be used".into())
}

impl Library {
    /// The library of these archives.
    pub fn new(archives: impl Archives + 'static) -> Self {
        Self(Arc::new(archives))
    }

    fn ask(&self, node: &str, question: &Question) -> Result<Answer, Error> {
        let answer = self.0.ask(node, serde_json::to_vec(question).unwrap_or_default());
        let answer = answer.ok_or_else(|| Error::Unreachable(vec![node.into()]))?;
        serde_json::from_slice(&answer).map_err(|_| unfit())?
    }

    /// Asks every node at once, so that those which are silent are waited for together.
    fn ask_all(
        &self,
        question: impl Fn(&str) -> Question + Sync,
    ) -> Result<Found<(String, Answer)>, Error> {
        let (nodes, mut found) =
            (self.0.nodes(), Found { items: Vec::new(), unreachable: Vec::new() });
        let answers = std::thread::scope(|scope| {
            let asking = Vec::from_iter(
                nodes.iter().map(|node| scope.spawn(|| self.ask(node, &question(node)))),
            );
            Vec::from_iter(asking.into_iter().map(|thread| thread.join().unwrap_or(Err(unfit()))))
        });
        let is_alone = nodes.len() == 1;
        for (node, answer) in nodes.into_iter().zip(answers) {
            match answer {
                Ok(answer) => found.items.push((node, answer)),
                Err(Error::Unreachable(_)) => found.unreachable.push(node),
                // One node's failed disk must not hide what the others have.
                Err(Error::Storage(cause)) if !is_alone => {
                    tracing::warn!(node, "its recordings cannot be used: {cause}");
                    found.unreachable.push(node);
                }
                Err(error) => return Err(error),
            }
        }
        Ok(found)
    }

    /// The newest bursts of a filter, from those that rank below `after`.
    pub fn search(
        &self,
        filter: &Filter,
        after: Option<&(u64, BurstId)>,
        most: usize,
    ) -> Result<Found<Located>, Error> {
        let Found { items: answers, unreachable } = self.ask_all(|node| {
            let before = after.map(|(started, id)| match node.cmp(&id.node) {
                std::cmp::Ordering::Less => (*started, u64::MAX),
                std::cmp::Ordering::Equal => (*started, id.number),
                std::cmp::Ordering::Greater => (*started, 0),
            });
            Question::Search { filter: filter.clone(), before, most }
        })?;
        let mut items = Vec::new();
        for (node, answer) in answers {
            let Answer::Bursts(bursts) = answer else { return Err(unfit()) };
            items.extend(bursts.into_iter().map(|burst| Located {
                id: BurstId { node: node.clone(), number: burst.number },
                burst,
            }));
        }
        items.sort_by_cached_key(|own| Reverse(own.rank()));
        items.truncate(most);
        Ok(Found { items, unreachable })
    }

    /// All the bursts of a filter in the order in which they began, unless there are more than `most`.
    pub fn oldest_first(&self, filter: &Filter, most: usize) -> Result<Found<Located>, Error> {
        let mut all = Found { items: Vec::<Located>::new(), unreachable: Vec::new() };
        loop {
            let page = self.search(filter, all.items.last().map(Located::rank).as_ref(), PAGE)?;
            let is_last = page.items.len() < PAGE;
            all.items.extend(page.items);
            all.unreachable.extend(page.unreachable);
            if all.items.len() > most {
                return Err(Error::Refused(format!(
                    "that is over {most} bursts; ask for a shorter time"
                )));
            } else if is_last {
                all.items.reverse();
                all.unreachable.sort();
                all.unreachable.dedup();
                return Ok(all);
            }
        }
    }

    /// One burst.
    pub fn burst(&self, id: &BurstId) -> Result<Located, Error> {
        let is_in_cluster = self.0.nodes() != [""];
        if id.node.is_empty() == is_in_cluster {
            return Err(Error::Missing("burst".into()));
        }
        let Answer::Bursts(mut bursts) = self.ask(&id.node, &Question::Burst(id.number))? else {
            return Err(unfit());
        };
        bursts
            .pop()
            .map(|burst| Located { id: id.clone(), burst })
            .ok_or(Error::Missing("burst".into()))
    }

    /// Gives `take` each chunk of a burst's voice, as far as that had come when the burst was found. A minute of it is
    /// held at a time. False if some is damaged, and so is left out.
    pub(crate) fn read_voice(
        &self,
        Located { id, burst }: &Located,
        mut take: impl FnMut(&Chunk) -> Result<(), Error>,
    ) -> Result<bool, Error> {
        let Answer::Places(mut places, mut is_whole) =
            self.ask(&id.node, &Question::Places(id.number))?
        else {
            return Err(unfit());
        };
        places.retain(|&place| Some(place) <= burst.voice);
        for places in places.chunks(crate::archive::MAX_CHUNKS) {
            let Answer::Voice(chunks) = self.ask(&id.node, &Question::Voice(places.into()))? else {
                return Err(unfit());
            };
            is_whole &= chunks.iter().all(Option::is_some);
            chunks.iter().flatten().try_for_each(&mut take)?;
        }
        if !is_whole {
            tracing::error!(burst = %id, "a recording is damaged; run `talkplane verify-recordings`");
        }
        Ok(is_whole)
    }

    /// Whether all of a burst's voice is as it was written.
    pub fn is_whole(&self, located: &Located) -> Result<bool, Error> {
        self.read_voice(located, |_| Ok(()))
    }

    /// Every hold, with the nodes that have answered and lack it.
    pub fn holds(&self) -> Result<Found<(Hold, Vec<String>)>, Error> {
        let Found { items: answers, unreachable } = self.ask_all(|_| Question::Holds)?;
        let (nodes, mut holds) =
            (Vec::from_iter(answers.iter().map(|(node, _)| node.clone())), BTreeMap::new());
        for (node, answer) in answers {
            let Answer::Holds(own) = answer else { return Err(unfit()) };
            for hold in own {
                holds
                    .entry(hold.name.clone())
                    .or_insert((hold, nodes.clone()))
                    .1
                    .retain(|other| *other != node);
            }
        }
        Ok(Found { items: holds.into_values().collect(), unreachable })
    }

    /// Places a hold on every node, or releases the one of a name. If some do not answer, the others have done it.
    pub fn set_hold(&self, name: &str, hold: Option<&Hold>) -> Result<(), Error> {
        let found = self.ask_all(|_| {
            hold.map_or_else(|| Question::Release(name.into()), |own| Question::Hold(own.clone()))
        })?;
        if found.items.is_empty() && found.unreachable.is_empty() {
            return Err(Error::Refused("there is no media node to keep a hold".into()));
        }
        if found.unreachable.is_empty() {
            Ok(())
        } else {
            Err(Error::Unreachable(found.unreachable))
        }
    }

    /// The hash that each node's journal has come to.
    pub(crate) fn heads(&self) -> Result<BTreeMap<String, String>, Error> {
        let head = |(node, answer)| {
            if let Answer::Head(hash) = answer { Ok((node, hash)) } else { Err(unfit()) }
        };
        self.ask_all(|_| Question::Head)?.items.into_iter().map(head).collect()
    }
}
