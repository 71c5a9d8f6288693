//! A page that talks: Chromium with a WAV file as its microphone, and a sound card that keeps what it plays.

use super::browser::Browser;
use super::{Console, Lab, eventually, run};
use serde_json::{Value, json};
use std::ops::Deref;
use std::path::Path;
use std::process::Command;
use talkplane_bench::rig::SoundCard;
use talkplane_client::wav;
use talkplane_codec::FRAME;
use talkplane_codec::signal::{likeness, tone, tone_level};
use tempfile::TempDir;

/// The likeness above which a recording holds a passage. Other speech scores under 0.6.
const ALIKE: f32 = 0.75;
/// The flag with which Chromium's user allows the microphone, and that with which it refuses.
pub const ALLOW: &str = "--use-fake-ui-for-media-stream";
pub const REFUSE: &str = "--use-fake-ui-for-media-stream=deny";

/// Gives a private network an interface beside loopback. Without one, Chromium's WebRTC often sends nothing.
pub fn add_interface() {
    super::shell(
        "ip link add near type veth peer name far; ip address add 192.0.2.9/24 dev near; ip link set near up; ip link set far up",
    );
}

/// Synthesises speech into a file, and returns it.
pub fn speech(path: &Path, text: &str) -> Vec<i16> {
    run(Command::new("espeak-ng").args(["-z", "-w"]).arg(path).arg(text));
    wav::read(path).unwrap()
}

pub struct Page {
    browser: Browser,
    card: SoundCard,
    /// What the microphone says, over and over.
    says: Vec<i16>,
    /// What has been played since [`Page::forget_sound`].
    played: Vec<i16>,
    _folder: TempDir,
}

impl Deref for Page {
    type Target = Browser;

    fn deref(&self) -> &Browser {
        &self.browser
    }
}

impl Page {
    /// The radio page of a lab's user, signed in by a link.
    pub fn radio(port: u16, name: &str) -> Self {
        let page = Self::open(
            &format!("http://127.0.0.1:{port}/radio#user={name}&password={name}-secret"),
            &[ALLOW],
        );
        page.is_ready();
        page
    }

    pub fn open(url: &str, flags: &[&str]) -> Self {
        let (folder, card) = (tempfile::tempdir().unwrap(), SoundCard::start().unwrap());
        let file = folder.path().join("microphone.wav");
        let says = speech(&file, "Dispatch to all units, stand by.");
        let microphone = [
            "--use-fake-device-for-media-stream".into(),
            format!("--use-file-for-fake-audio-capture={}", file.display()),
        ];
        let flags = Vec::from_iter(flags.iter().map(|flag| flag.to_string()).chain(microphone));
        let browser = Browser::start(url, card.connect(&mut Command::new("chromedriver")), &flags);
        Self { browser, card, says, played: Vec::new(), _folder: folder }
    }

    /// Waits until it is connected, and has its microphone.
    pub fn is_ready(&self) {
        self.shows("#talk.ready", "Hold to talk");
        self.shows_no(".troubles :is(.grave, .warn)");
    }

    fn act(&self, source: Value) {
        self.post("/actions", json!({"actions": [source]}));
    }

    pub fn hold_space(&self) {
        self.act(json!({"type": "key", "id": "keyboard", "actions": [{"type": "keyDown", "value": " "}]}));
    }

    pub fn let_go(&self) {
        self.act(
            json!({"type": "key", "id": "keyboard", "actions": [{"type": "keyUp", "value": " "}]}),
        );
    }

    /// Holds the space bar, and waits for the floor.
    pub fn takes_floor(&self) {
        self.hold_space();
        self.shows("#talk.granted", "Talk now");
    }

    /// Holds the mouse's button down on the first element of a selector, once there is one.
    pub fn point_at(&self, selector: &str) {
        let find = format!(
            "(found => (found?.scrollIntoView({{block: 'center'}}), found))(document.querySelector({selector:?}))"
        );
        let element =
            eventually(selector, || Some(self.evaluate(&find)).filter(|found| !found.is_null()));
        let actions = json!([{"type": "pointerMove", "origin": element, "x": 0, "y": 0}, {"type": "pointerDown", "button": 0}]);
        self.act(json!({"type": "pointer", "id": "mouse", "actions": actions}));
    }

    pub fn lift_mouse(&self) {
        self.act(json!({"type": "pointer", "id": "mouse", "actions": [{"type": "pointerUp", "button": 0}]}));
    }

    /// Presses the button, option or box of a selector whose label or text begins so, once it can be pressed.
    pub fn choose(&self, selector: &str, text: &str) {
        let script = format!(
            "(found => {{
                if (found instanceof HTMLOptionElement) {{
                    found.selected = true;
                    found.parentElement.dispatchEvent(new Event('change'));
                }} else found?.click();
                return Boolean(found);
            }})([...document.querySelectorAll({selector:?})].find(one => !one.disabled && (one.ariaLabel ?? one.textContent).startsWith({text:?})))"
        );
        eventually(text, || (self.evaluate(&script) == true).then_some(()));
    }

    pub fn forget_sound(&mut self) {
        self.card.take_played();
        self.played.clear();
    }

    fn sound(&mut self) -> &[i16] {
        self.played.extend(self.card.take_played());
        &self.played
    }

    /// Waits until some pitches have come out of the speaker together, for this many frames.
    pub fn plays(&mut self, pitches: &[u32], frames: usize) {
        let is_loud = |frame: &&[i16]| pitches.iter().all(|&pitch| tone_level(frame, pitch) > 0.3);
        let (mut looked_at, mut loud) = (0, 0);
        eventually(&format!("{pitches:?} Hz from the speaker"), || {
            let new = self.sound()[looked_at..].chunks_exact(FRAME);
            (looked_at, loud) = (looked_at + new.len() * FRAME, loud + new.filter(is_loud).count());
            (loud >= frames).then_some(())
        });
        self.forget_sound();
    }

    /// Waits for half a second of sound in which each pitch's level is within its range.
    pub fn plays_at(&mut self, levels: &[(u32, std::ops::Range<f32>)]) {
        eventually(&format!("the levels {levels:?}"), || {
            let last = self.sound().last_chunk::<{ 25 * FRAME }>()?;
            levels
                .iter()
                .all(|(pitch, range)| range.contains(&tone_level(last, *pitch)))
                .then_some(())
        });
        self.forget_sound();
    }

    /// Waits for a quarter of a second of any sound.
    pub fn hears_anything(&mut self) {
        let is_loud = |frame: &&[i16]| frame.iter().any(|sample| sample.unsigned_abs() > 2000);
        eventually("a sound", || {
            (self.sound().chunks_exact(FRAME).filter(is_loud).count() > 12).then_some(())
        });
    }

    /// Talks for two rounds of the microphone's speech, until that comes out of the speaker afterwards.
    pub fn hears_itself_said_back(&mut self) {
        eventually("its own speech from the speaker", || {
            self.takes_floor();
            self.forget_sound();
            let length = 2 * self.says.len();
            eventually("the time to pass", || (self.sound().len() > length).then_some(()));
            self.let_go();
            self.forget_sound();
            self.shows(".tile.selected .talker", "Echo");
            self.shows(".tile.selected", "Quiet");
            (likeness(&self.says.clone(), self.sound()) > ALIKE).then_some(())
        });
    }

    /// Has a client say a passage, again if the machine has garbled it, until it has come out of the speaker.
    pub fn hears_speech_of(&mut self, lab: &Lab, talker: &mut Console) {
        let passage =
            speech(&lab.path("report.wav"), "Engine one, we have smoke on the second floor.");
        eventually("the client's speech from the speaker", || {
            self.forget_sound();
            talker.does("press").does("speak report.wav").does("wait 400ms").does("release");
            (likeness(&passage, self.sound()) > ALIKE).then_some(())
        });
    }

    /// Waits until what a client has recorded in its call holds what the microphone says.
    pub fn is_heard_by(&self, lab: &Lab, listener: &mut Console) {
        eventually("the microphone's speech in the client's recording", || {
            listener.does("wait 500ms").does("save heard.wav");
            (likeness(&self.says, &wav::read(&lab.path("heard.wav")).ok()?) > ALIKE).then_some(())
        });
    }
}

/// Has a user's `talkplane client` say a tone on a group for two minutes.
pub fn hum_on(lab: &Lab, name: &str, group: &str, pitch: u32, flags: &[&str]) -> super::Process {
    let file = lab.path(&format!("{pitch}.wav"));
    wav::write(&file, &tone(pitch, 1).repeat(6000)).unwrap();
    let mut command = super::client_command(lab, name);
    super::Process::spawn(
        command.args(["--call", &super::id(group), "--speak"]).arg(file).args(flags),
    )
}
