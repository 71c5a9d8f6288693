//! The subscribers to events.

use crate::view::{Event, RecentEvents};
use std::collections::VecDeque;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use talkplane_mcptt::journal;
use tokio::sync::mpsc;

/// How many events a new subscriber can have repeated.
const REMEMBERED: usize = 1000;
/// How far a subscriber may fall behind before it is dropped.
const BACKLOG: usize = 8192;
const MAX_SUBSCRIBERS: usize = 64;

/// The subscribers to events.
#[derive(Default)]
pub struct Feed {
    recent: VecDeque<Arc<Event>>,
    subscribers: Vec<mpsc::Sender<Arc<Event>>>,
    dropped_subscribers: u64,
    /// How many events there have been.
    published: u64,
    /// What tells this feed's cursors from those of another run.
    run: RandomState,
}

impl Feed {
    /// How many subscribers have been dropped for being slow.
    pub fn dropped_subscribers(&self) -> u64 {
        self.dropped_subscribers
    }

    /// Adds a subscriber, which begins with up to `repeated` past events. `None` if there are too many subscribers.
    pub fn subscribe(&mut self, repeated: usize) -> Option<mpsc::Receiver<Arc<Event>>> {
        self.subscribers.retain(|subscriber| !subscriber.is_closed());
        if self.subscribers.len() == MAX_SUBSCRIBERS {
            return None;
        }
        let (subscriber, events) = mpsc::channel(BACKLOG);
        self.recent
            .iter()
            .skip(self.recent.len().saturating_sub(repeated))
            .for_each(|event| _ = subscriber.try_send(event.clone()));
        self.subscribers.push(subscriber);
        Some(events)
    }

    /// The events after a cursor that an earlier answer has given, or else all that are remembered.
    pub fn since(&self, cursor: Option<&str>) -> RecentEvents {
        let prefix = format!("{:x}-", self.run.hash_one(0));
        let seen = cursor.and_then(|cursor| cursor.strip_prefix(&prefix)?.parse::<u64>().ok());
        let unseen = seen.and_then(|seen| usize::try_from(self.published.checked_sub(seen)?).ok());
        let first = unseen.and_then(|unseen| self.recent.len().checked_sub(unseen));
        RecentEvents {
            events: self.recent.range(first.unwrap_or(0)..).cloned().collect(),
            cursor: format!("{prefix}{}", self.published),
            continuous: first.is_some(),
        }
    }

    /// Hands an event to every subscriber, without waiting for any.
    pub fn publish(&mut self, event: journal::Event) {
        let event = Arc::new(Event::from(event));
        self.subscribers.retain(|subscriber| {
            let outcome = subscriber.try_send(event.clone());
            if let Err(mpsc::error::TrySendError::Full(_)) = outcome {
                tracing::warn!("an event subscriber was too slow, and was dropped");
                self.dropped_subscribers += 1;
            }
            outcome.is_ok()
        });
        if self.recent.len() == REMEMBERED {
            self.recent.pop_front();
        }
        self.recent.push_back(event);
        self.published += 1;
    }
}
