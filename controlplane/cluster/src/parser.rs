//! A control node's thread that parses the messages which it has received, when they wait at the leader.
//!
//! The leader asks for each, since only it knows whose bodies may be read, and has their keys.

use std::sync::mpsc::{SyncSender, sync_channel};
use tokio::sync::mpsc;

/// How many orders wait for the thread, and how many reports for the link. The leader waits for none.
const QUEUE: usize = 256;

/// The way in which a node parses.
#[derive(Clone, Copy)]
pub struct Parser {
    /// The version of its orders and reports.
    pub format: u32,
    /// Turns an order into its report.
    pub run: fn(&[u8]) -> Option<Vec<u8>>,
}

/// An order or a report, with its number.
pub(crate) type Numbered = (u64, Vec<u8>);

/// The two ends of a parser's thread, which ends when they are dropped.
pub(crate) struct ParserThread {
    orders: SyncSender<Numbered>,
    reports: mpsc::Receiver<Numbered>,
}

impl ParserThread {
    pub(crate) fn start(parser: Parser) -> std::io::Result<Self> {
        let (orders, waiting) = sync_channel::<Numbered>(QUEUE);
        let (finished, reports) = mpsc::channel(QUEUE);
        std::thread::Builder::new().name("sip-parse".into()).spawn(move || {
            for (number, order) in waiting {
                if let Some(report) = (parser.run)(&order) {
                    let _ = finished.try_send((number, report));
                }
            }
        })?;
        Ok(Self { orders, reports })
    }

    /// Passes an order on, if there is room.
    pub(crate) fn offer(&self, order: Numbered) {
        let _ = self.orders.try_send(order);
    }

    /// Waits for the next report.
    pub(crate) async fn report(&mut self) -> Option<Numbered> {
        self.reports.recv().await
    }
}
