//! The subscribers to events.

pub(crate) use talkplane_mcptt::journal::*;

use std::collections::VecDeque;
use std::sync::Arc;
use tokio::sync::mpsc;

/// How many events a new subscriber can have repeated.
pub(crate) const REMEMBERED: usize = 1000;
/// A subscriber that falls this far behind is dropped.
const BACKLOG: usize = 8192;
const MAX_SUBSCRIBERS: usize = 64;

/// The subscribers to events.
#[derive(Default)]
pub(crate) struct Feed {
    recent: VecDeque<Arc<Event>>,
    subscribers: Vec<mpsc::Sender<Arc<Event>>>,
    pub(crate) dropped_subscribers: u64,
}

impl Feed {
    /// Begins with up to `repeated` past events. `None` if there are too many subscribers.
    pub(crate) fn subscribe(&mut self, repeated: usize) -> Option<mpsc::Receiver<Arc<Event>>> {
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

    pub(crate) fn publish(&mut self, event: Event) {
        let event = Arc::new(event);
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
    }
}
