//! The control thread's end of the services.

use crate::running::Counters;
use crate::settings::Environment;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use talkplane_api::Sample;
use talkplane_directory::Id;
use talkplane_signalling::{Answer, Question, Regrouping, Service, Ticket};
use tokio::sync::{mpsc, watch};

/// How many pieces of news one turn of the control thread takes.
const NEWS_PER_TURN: usize = 16;

/// What the control thread tells the services. It bounds the questions that are open, and the regroups.
pub(crate) enum Order {
    Ask(Ticket, Question),
    Regroup(Id, Option<Regrouping>),
}

/// What the services tell the control thread.
pub struct News(pub(crate) Item);

pub(crate) enum Item {
    Answer(Ticket, Answer),
    /// These users' documents may have changed.
    Changed(Vec<Id>),
}

/// The way to and from running services, which stop when it is dropped.
pub struct Link {
    pub(crate) orders: mpsc::UnboundedSender<Order>,
    pub(crate) news: mpsc::Receiver<News>,
    pub(crate) environment: watch::Sender<Arc<Environment>>,
    pub(crate) counters: Arc<Counters>,
}

impl Link {
    /// Passes on what the SIP service has for the services. It never waits.
    pub fn send(&self, service: &mut Service) {
        while let Some((id, details)) = service.poll_regroup() {
            let _ = self.orders.send(Order::Regroup(id, details));
        }
        while let Some((ticket, question)) = service.poll_question() {
            let _ = self.orders.send(Order::Ask(ticket, question));
        }
    }

    /// Waits for news. Nothing is lost if the wait is abandoned.
    pub async fn receive(&mut self) -> Option<News> {
        self.news.recv().await
    }

    /// Gives the SIP service a piece of news, and a few more that are waiting.
    pub fn deliver(&mut self, first: News, service: &mut Service) {
        let more = std::iter::from_fn(|| self.news.try_recv().ok());
        for News(item) in [first].into_iter().chain(more).take(NEWS_PER_TURN) {
            match item {
                Item::Answer(ticket, answer) => service.answered(ticket, answer),
                Item::Changed(users) => service.documents_changed(&users),
            }
        }
    }

    /// Takes up the settings that a reload has left.
    pub fn set_environment(&self, environment: Environment) {
        self.environment.send_replace(environment.into());
    }

    /// The services' counters.
    pub fn counters(&self) -> [Sample; 4] {
        let Counters { logins, refused_logins, refused_keys, group_keys } = &*self.counters;
        [
            ("logins", "Logins at the built-in identity provider", logins),
            ("refused_logins", "Logins that were refused for their password", refused_logins),
            (
                "refused_client_keys",
                "Clients' MIKEY messages that were forged, stale or malformed",
                refused_keys,
            ),
            (
                "group_key_messages",
                "MIKEY messages that were made to give a member a group's key",
                group_keys,
            ),
        ]
        .map(|(name, meaning, value)| (name, meaning, value.load(Relaxed)))
    }
}
