//! The terminal view of `--live`: the groups, who talks, and the keys with which a person does.

mod board;
mod screen;
mod talk_key;

pub use board::Board;

use super::Arguments;
use super::attendance::{call_options, call_privately};
use super::calls::Calls;
use anyhow::{Context, Result};
use board::Floor;
use ratatui::crossterm::event::{
    self, Event, KeyCode, KeyEvent, KeyEventKind, KeyModifiers, KeyboardEnhancementFlags,
    PopKeyboardEnhancementFlags, PushKeyboardEnhancementFlags,
};
use ratatui::crossterm::execute;
use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::{Duration, Instant};
use talk_key::TalkKey;
use talkplane_client::{Call, CallOptions, Error, Urgency};
use tokio::sync::mpsc;
use tokio::task::spawn_local;

const REDRAW_EVERY: Duration = Duration::from_millis(50);
/// How often a chat whose call has ended is joined again. Nobody is invited to one.
const REJOIN_EVERY: Duration = Duration::from_millis(500);
const EMERGENCY: [Urgency; 2] = [Urgency::Emergency, Urgency::Alert];

/// The terminal while the view has it. It is given back when this is dropped.
struct Terminal(ratatui::DefaultTerminal);

impl Terminal {
    fn take() -> Result<Self> {
        let terminal = Self(ratatui::try_init().context("cannot use the terminal")?);
        // A terminal that can tell of a key's release is asked to. Any other ignores this.
        let flags = KeyboardEnhancementFlags::DISAMBIGUATE_ESCAPE_CODES
            | KeyboardEnhancementFlags::REPORT_EVENT_TYPES;
        execute!(std::io::stdout(), PushKeyboardEnhancementFlags(flags), event::EnableFocusChange)?;
        Ok(terminal)
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        let _ = execute!(std::io::stdout(), PopKeyboardEnhancementFlags, event::DisableFocusChange);
        let _ = ratatui::try_restore();
    }
}

/// What the keys act on.
struct Radio {
    calls: Rc<Calls>,
    board: Rc<RefCell<Board>>,
    /// The row whose floor is wanted, while the talk key is down.
    keyed: RefCell<Option<String>>,
    /// The chats that are joined again whenever their call ends.
    chats: RefCell<BTreeSet<String>>,
}

/// Shows the view until the user quits. `peak` has the microphone's level, if there is one.
pub async fn run(
    calls: &Rc<Calls>,
    arguments: &Arguments,
    board: Rc<RefCell<Board>>,
    peak: Option<&Cell<u16>>,
) -> Result<()> {
    let radio = Rc::new(Radio {
        calls: calls.clone(),
        board,
        keyed: RefCell::default(),
        chats: RefCell::default(),
    });
    let mut terminal = Terminal::take()?;
    let (typed, mut events) = mpsc::channel(64);
    std::thread::spawn(move || {
        while event::read().is_ok_and(|event| typed.blocking_send(event).is_ok()) {}
    });
    let keys = async {
        let (mut redraw, mut key, mut level) =
            (tokio::time::interval(REDRAW_EVERY), TalkKey::Up, 0);
        redraw.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            let was_down = key.is_down();
            tokio::select! {
                biased;
                event = events.recv() => if !event.is_some_and(|event| radio.take(&event, &mut key)) {
                    return Ok(());
                },
                _ = redraw.tick() => {
                    key.expire(Instant::now());
                    level = (level - level / 4).max(peak.map_or(0, Cell::take));
                    let (board, user) = (radio.board.borrow(), calls.client().user());
                    terminal.0.draw(|frame| screen::draw(frame, &board, user, peak.and(Some(level))))?;
                }
            }
            radio.follow(&mut key, was_down);
        }
    };
    tokio::select! {
        outcome = keys => outcome,
        () = radio.stay_on_groups(arguments) => Ok(()),
    }
}

impl Radio {
    /// Lists the user's groups, makes the calls that the arguments name, and then keeps the chats among them joined.
    async fn stay_on_groups(self: &Rc<Self>, arguments: &Arguments) {
        self.calls.output().name_calls();
        for group in arguments.call.iter().map(|group| self.calls.full_id(group)) {
            self.board.borrow_mut().row(&group);
            let options = call_options(arguments);
            self.try_to(async move |radio| radio.join(&group, options).await.map(drop));
        }
        if let Err(error) = call_privately(&self.calls, arguments).await {
            self.calls.output().problem(format_args!("{error:#}"));
        }
        let client = self.calls.client();
        for group in client.presence(client.user()).await.iter().flat_map(|own| &own.groups) {
            self.board.borrow_mut().row(group);
        }
        loop {
            tokio::time::sleep(REJOIN_EVERY).await;
            let chats = self.chats.borrow().clone();
            for chat in chats.iter().filter(|chat| self.running(chat).is_none()) {
                let outcome = self.calls.call(chat, CallOptions::default()).await;
                // A server that is away or busy may be back, and one that refuses has had its say.
                if let Err(error) = outcome
                    && matches!(error.downcast_ref(), Some(Error::Refused { status: 400..480, .. }))
                {
                    self.chats.borrow_mut().remove(chat);
                    self.calls.output().problem(format_args!("{error:#}"));
                }
            }
        }
    }

    /// Acts on what the terminal has told. False if the user quits.
    fn take(self: &Rc<Self>, event: &Event, key: &mut TalkKey) -> bool {
        let &Event::Key(KeyEvent { code, modifiers, kind, .. }) = event else {
            // A key that comes up in another window is never seen to.
            if *event == Event::FocusLost {
                *key = TalkKey::Up;
            }
            return true;
        };
        let selected = self.board.borrow().selected.clone();
        match (code, kind) {
            (KeyCode::Char(' '), KeyEventKind::Release) => key.lift(Instant::now()),
            (KeyCode::Char(' '), _) => key.strike(Instant::now()),
            (_, KeyEventKind::Release) => {}
            (KeyCode::Char('c'), _) if modifiers.contains(KeyModifiers::CONTROL) => return false,
            (KeyCode::Char('q' | 'Q'), _) => return false,
            (KeyCode::Down | KeyCode::Tab, _) => self.board.borrow_mut().select_next(1),
            (KeyCode::Up | KeyCode::BackTab, _) => self.board.borrow_mut().select_next(-1),
            (KeyCode::Char(digit @ '1'..='9'), _) => {
                self.board.borrow_mut().select(digit as usize - '1' as usize)
            }
            (KeyCode::Char('e' | 'E'), KeyEventKind::Press) => {
                self.try_to(async move |radio| radio.raise_emergency(&selected).await)
            }
            (KeyCode::Char('c' | 'C'), KeyEventKind::Press) => {
                self.try_to(async move |radio| radio.cancel_emergency(&selected).await)
            }
            (KeyCode::Char('h' | 'H'), KeyEventKind::Press) => {
                self.try_to(async move |radio| radio.hang_up(&selected).await)
            }
            (KeyCode::Enter, KeyEventKind::Press) => {
                self.try_to(async move |radio| radio.pick_up(&selected).await)
            }
            _ => {}
        }
        true
    }

    /// Asks for the floor or gives it up, as the talk key has moved. A press ends when its floor or its row has gone.
    fn follow(self: &Rc<Self>, key: &mut TalkKey, was_down: bool) {
        let mut board = self.board.borrow_mut();
        let selected = board.selected.clone();
        if key.is_down() && !was_down && !selected.is_empty() {
            board.row(&selected).floor = Floor::Requested;
            self.keyed.replace(Some(selected.clone()));
            return self.try_to(async move |radio| radio.press(&selected).await);
        }
        let is_wanted = |id: &String| {
            let mut rows = board.rows.iter().filter(|row| row.id == *id && *id == selected);
            key.is_down()
                && rows.any(|row| {
                    matches!(row.floor, Floor::Requested | Floor::Queued(_) | Floor::Granted)
                })
        };
        if let Some(id) = self.keyed.borrow_mut().take_if(|id| !is_wanted(id)) {
            let rows = board
                .rows
                .iter_mut()
                .filter(|row| row.id == id && !matches!(row.floor, Floor::Refused(_)));
            rows.for_each(|row| row.floor = Floor::Listening);
            self.running(&id).map(|call| spawn_local(async move { call.release().await }));
        }
        // A key that is held stays down until it comes up, and does not ask again.
        if self.keyed.borrow().is_none() {
            key.unlatch(Instant::now());
        }
    }

    /// Does something that may take a while, and shows why if it fails.
    fn try_to(self: &Rc<Self>, act: impl AsyncFnOnce(&Self) -> Result<()> + 'static) {
        let radio = self.clone();
        spawn_local(async move {
            if let Err(error) = act(&radio).await {
                radio.calls.output().problem(format_args!("{error:#}"));
            }
        });
    }

    fn running(&self, id: &str) -> Option<Rc<Call>> {
        self.calls.running().into_iter().rfind(|call| super::calls::subject(call) == id)
    }

    /// A row's call, which is made if there is none.
    async fn join(&self, id: &str, options: CallOptions) -> Result<Rc<Call>> {
        anyhow::ensure!(!id.is_empty(), "you are on no group");
        let call = match self.running(id) {
            Some(call) => call,
            None => self.calls.call(id, options).await?,
        };
        self.chats.borrow_mut().extend(call.is_chat().then(|| id.into()));
        Ok(call)
    }

    async fn press(&self, id: &str) -> Result<()> {
        let is_keyed = || self.keyed.borrow().as_deref() == Some(id);
        let outcome = match self.join(id, CallOptions::default()).await {
            Ok(call) if is_keyed() => call.take_floor().await.map_err(anyhow::Error::from),
            outcome => outcome.map(drop),
        };
        if is_keyed() {
            let mut board = self.board.borrow_mut();
            match outcome {
                Ok(()) => board.row(id).floor = Floor::Granted,
                Err(error) => board.row(id).floor = Floor::Refused(format!("{error:#}")),
            }
        }
        Ok(())
    }

    /// Makes a row's call an emergency call. If that cannot be done, at least an alert is raised.
    async fn raise_emergency(&self, id: &str) -> Result<()> {
        let mut options = CallOptions::default();
        (options.emergency, options.alert) = (true, true);
        let outcome = match self.running(id) {
            Some(call) => call.upgrade(&EMERGENCY).await.map_err(anyhow::Error::from),
            None => self.join(id, options).await.map(drop),
        };
        let is_alert = outcome.is_err() && self.calls.client().alert(id).await.is_ok();
        if outcome.is_ok() || is_alert {
            let kind = if is_alert { Urgency::Alert } else { Urgency::Emergency };
            self.board.borrow_mut().row(id).note_urgency(
                kind,
                true,
                Some(self.calls.client().user().into()),
            );
        }
        outcome.context(if is_alert {
            "an alert was sent, but no emergency call"
        } else {
            "the emergency was NOT sent"
        })
    }

    /// Takes back our own emergency on a row, and leaves anyone else's standing.
    async fn cancel_emergency(&self, id: &str) -> Result<()> {
        let client = self.calls.client();
        let is_ours = |(_, by): &(Urgency, Option<String>)| by.as_deref() == Some(client.user());
        let has_one = self
            .board
            .borrow()
            .rows
            .iter()
            .any(|row| row.id == id && row.urgencies.iter().any(is_ours));
        anyhow::ensure!(has_one, "you have no emergency here to cancel");
        let outcome = match self.running(id) {
            Some(call) if call.is_private() => call.downgrade(&EMERGENCY).await,
            Some(call) => call.withdraw_emergency(client.user()).await,
            None => client.cancel(id, &EMERGENCY, Some(client.user())).await,
        };
        outcome.context("the emergency was not cancelled")?;
        self.board.borrow_mut().row(id).urgencies.retain(|own| !is_ours(own));
        Ok(())
    }

    /// Answers the call that rings, or else joins a row's.
    async fn pick_up(&self, id: &str) -> Result<()> {
        if self.board.borrow_mut().ringing.take().is_some() {
            return Ok(self.calls.client().pick_up(true).await?);
        }
        self.join(id, CallOptions::default()).await.map(drop)
    }

    /// Declines the call that rings, or else leaves a row's.
    async fn hang_up(&self, id: &str) -> Result<()> {
        if self.board.borrow_mut().ringing.take().is_some() {
            return Ok(self.calls.client().pick_up(false).await?);
        }
        self.chats.borrow_mut().remove(id);
        self.running(id).context("there is no call to leave")?.hang_up().await;
        Ok(())
    }
}
