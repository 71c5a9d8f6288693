//! Drawing the terminal view.

use super::board::{Board, Floor, Row};
use ratatui::Frame;
use ratatui::layout::{Constraint, Layout};
use ratatui::style::{Color, Style, Stylize};
use ratatui::text::{Line, Span};
use ratatui::widgets::{self, Block, Borders, Paragraph, Table, TableState, Wrap};

/// The quietest level that the meter shows, in dB below full scale.
const QUIETEST: f32 = 60.0;
const METER: usize = 30;
const KEYS: &str = "Space talk (hold, or tap twice)  ↑↓ group  e emergency  c cancel it  Enter join or answer  h hang up  q quit";

/// Text of a user's or of the server's, which must not steer the terminal. IDs in our own domain are cut short.
fn plain(text: &str, user: &str) -> String {
    let domain = user.find('@').map_or("", |at| &user[at..]);
    let word = |word: &str| {
        let (start, id) = word.split_once("sip:").filter(|(start, _)| ["", "("].contains(start))?;
        let (name, rest) = id.split_once(domain)?;
        let is_ours = rest.trim_end_matches([',', ':', ';', ')']).is_empty();
        is_ours.then(|| {
            format!(
                "{start}{}{rest}",
                percent_encoding::percent_decode_str(name).decode_utf8_lossy()
            )
        })
    };
    Vec::from_iter(text.split(' ').map(|own| word(own).unwrap_or(own.into())))
        .join(" ")
        .replace(char::is_control, "?")
}

/// Draws a user's board. `peak` is the microphone's loudest sample of late, if there is a microphone.
pub fn draw(frame: &mut Frame, board: &Board, user: &str, peak: Option<u16>) {
    let rows = board.rows.len().max(1) as u16 + 2;
    let [title, groups, status, meter, lines, keys] = Layout::vertical([
        Constraint::Length(1),
        Constraint::Max(rows),
        Constraint::Length(1),
        Constraint::Length(1),
        Constraint::Fill(1),
        Constraint::Length(KEYS.chars().count().div_ceil(frame.area().width.max(1).into()) as u16),
    ])
    .areas(frame.area());
    frame.render_widget(Line::from(vec!["talkplane  ".bold(), plain(user, user).into()]), title);

    let widths = [
        Constraint::Fill(2),
        Constraint::Length(13),
        Constraint::Fill(2),
        Constraint::Length(15),
        Constraint::Fill(3),
    ];
    let table = Table::new(board.rows.iter().map(|row| cells(row, user)), widths)
        .header(widgets::Row::new(["Group", "Call", "Talking", "You", "Emergency"]).dim())
        .highlight_symbol("> ")
        .block(Block::new().borders(Borders::TOP));
    let selected = board.rows.iter().position(|row| row.id == board.selected);
    frame.render_stateful_widget(table, groups, &mut TableState::new().with_selected(selected));
    frame.render_widget(state(board, user), status);
    match Vec::from_iter(board.stopped_devices.iter().copied()).join(" and ") {
        kinds if kinds.is_empty() => frame.render_widget(level(peak), meter),
        kinds => frame.render_widget(
            format!(" NO SOUND: waiting for the {kinds}").red().reversed().bold(),
            meter,
        ),
    }

    let mut all = Vec::new();
    for (text, is_problem) in &board.lines {
        let style = if *is_problem { Style::new().red() } else { Style::new().dim() };
        let text = Vec::from_iter(plain(text, user).chars());
        all.extend(
            text.chunks(lines.width.max(1).into())
                .map(|part| Line::styled(String::from_iter(part), style)),
        );
    }
    let recent = Paragraph::new(
        all.split_off(all.len().saturating_sub(lines.height.saturating_sub(1).into())),
    );
    frame.render_widget(recent.block(Block::new().borders(Borders::TOP)), lines);
    frame.render_widget(Paragraph::new(KEYS).wrap(Wrap { trim: true }).dim(), keys);
}

fn cells<'a>(row: &Row, user: &str) -> widgets::Row<'a> {
    let call = match row {
        _ if !row.has_call() => "no call".dim(),
        Row { is_server_silent: true, .. } => "SERVER SILENT".red(),
        Row { is_private: true, .. } => "private".into(),
        Row { is_on_multicast: true, .. } => "multicast".into(),
        _ => "unicast".into(),
    };
    let own = match row.floor {
        Floor::Listening => "".into(),
        Floor::Requested => "asking".yellow(),
        Floor::Queued(position) => format!("queued, no. {position}").yellow(),
        Floor::Granted => "TALKING".green().bold(),
        Floor::Refused(_) => "refused".red(),
    };
    let urgencies = row.urgencies.iter().map(|(kind, by)| {
        format!("{} {}", kind.to_string().to_uppercase(), by.as_deref().unwrap_or_default())
            .trim_end()
            .to_string()
    });
    let urgencies = plain(&Vec::from_iter(urgencies).join(", "), user);
    let talkers = plain(&row.talkers.join(", "), user).cyan().bold();
    widgets::Row::new([plain(&row.id, user).bold(), call, talkers, own, urgencies.red().bold()])
}

/// What the talk key is doing, or what waits for the user.
fn state<'a>(board: &Board, user: &str) -> Line<'a> {
    let row = board.rows.iter().find(|row| row.id == board.selected);
    let name = row.map(|row| plain(&row.id, user)).unwrap_or_default();
    let (text, colour) = match (row.map(|row| &row.floor), &board.ringing) {
        (Some(Floor::Granted), _) => (format!("Talk now, on {name}"), Color::Green),
        (_, Some(caller)) => (
            format!("{} is calling: Enter answers, and h declines", plain(caller, user)),
            Color::Yellow,
        ),
        (Some(Floor::Requested), _) => (format!("Asking for the floor on {name}"), Color::Yellow),
        (Some(Floor::Queued(position)), _) => {
            (format!("Wait: you are no. {position} in the queue on {name}"), Color::Yellow)
        }
        (Some(Floor::Refused(cause)), _) => (plain(cause, user), Color::Red),
        (Some(Floor::Listening), _) => return format!(" Press Space to talk on {name}").into(),
        (None, _) => {
            return " You are on no group. Wait for a call, or start again with --call GROUP"
                .into();
        }
    };
    Line::styled(format!(" {text}"), Style::new().fg(colour).reversed().bold())
}

fn level<'a>(peak: Option<u16>) -> Line<'a> {
    let Some(peak) = peak else { return " No microphone".dim().into() };
    let decibels = (20.0 * (f32::from(peak) / 32_768.0).log10()).max(-QUIETEST);
    let lit = ((1.0 + decibels / QUIETEST) * METER as f32).round() as usize;
    let colour = if decibels > -1.0 { Color::Red } else { Color::Green };
    let bar = Span::styled("█".repeat(lit), colour);
    Line::from(vec![
        " Microphone ".into(),
        bar,
        "·".repeat(METER.saturating_sub(lit)).dim(),
        format!(" {decibels:.0} dB").into(),
    ])
}
