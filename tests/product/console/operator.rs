//! An operator at the console: what can be seen there, and the mouse.

use crate::lab::browser::{Browser, ENTER};
use crate::lab::eventually;
use serde_json::{Value, json};
use std::io::Write;
use std::ops::Deref;
use std::process::{Command, Stdio};

pub const ADDRESS: &str = "http://127.0.0.1:8080/";
pub const DESK: [u32; 2] = [1280, 800];
pub const PHONE: [u32; 2] = [390, 740];

/// A script's test of whether all of an element is on the screen, with nothing over it.
const IS_IN_SIGHT: &str = "(one => {
    const { left, right, top, bottom } = one.getClientRects()[0] ?? {};
    const points = [[left + 4, top + 4], [right - 4, bottom - 4]];
    return top !== undefined && points.every(point => one.contains(document.elementFromPoint(...point)));
})";

pub struct Operator(Browser);

impl Deref for Operator {
    type Target = Browser;

    fn deref(&self) -> &Browser {
        &self.0
    }
}

impl Operator {
    /// Opens the console, at a desk.
    pub fn signed_out() -> Self {
        let page = Self(Browser::open(ADDRESS));
        page.resize(DESK);
        page.shows(".login", "Sign in");
        page
    }

    pub fn signed_in(token: &str) -> Self {
        let page = Self::signed_out();
        page.press(&format!("{token}{ENTER}"));
        page.shows("h2", "Calls");
        page
    }

    pub fn resize(&self, [width, height]: [u32; 2]) {
        let size =
            json!({"width": width, "height": height, "deviceScaleFactor": 1, "mobile": false});
        self.post(
            "/goog/cdp/execute",
            json!({"cmd": "Emulation.setDeviceMetricsOverride", "params": size}),
        );
    }

    /// Opens the console in one more tab, and goes on there. Returns that tab's handle.
    pub fn open_tab(&self) -> Value {
        let tab = self.post("/window/new", json!({"type": "tab"}))["handle"].take();
        self.switch_to(&tab);
        self.post("/url", json!({"url": format!("{ADDRESS}#token=token")}));
        self.shows("h2", "Calls");
        tab
    }

    pub fn switch_to(&self, tab: &Value) {
        self.post("/window", json!({"handle": tab}));
    }

    /// Waits until a script's expression is true.
    #[track_caller]
    pub fn finds(&self, expression: &str) {
        eventually(expression, || (self.evaluate(expression) == true).then_some(()));
    }

    /// Waits until an element of a selector that holds some text can be seen whole, without scrolling.
    #[track_caller]
    pub fn sees(&self, selector: &str, text: &str) {
        self.finds(&format!(
            "[...document.querySelectorAll({selector:?})].some(one => one.textContent.includes({text:?}) && {IS_IN_SIGHT}(one))"
        ));
    }

    /// Waits until the focus is on an element of a selector.
    #[track_caller]
    pub fn has_focus_on(&self, selector: &str) {
        self.finds(&format!("document.activeElement.matches({selector:?})"));
    }

    /// Whether the focus can be seen. That of a whole part of the page always can.
    pub fn is_focus_in_sight(&self) -> bool {
        let focus = "document.activeElement";
        self.evaluate(&format!("{focus}.matches('body, [tabindex]') || {IS_IN_SIGHT}({focus})"))
            == true
    }

    /// Moves the focus to a control by keyboard, and presses it.
    pub fn choose(&self, name: &str) {
        self.tab_to(name);
        self.press(ENTER);
    }

    /// Presses a button that asks first, and waits for its dialog.
    #[track_caller]
    pub fn begin(&self, question: &str) {
        self.choose(question);
        self.shows("dialog h2", question);
    }

    /// Replaces the text of a form's field, by keyboard.
    pub fn fill(&self, name: &str, text: &str) {
        self.tab_to(name);
        self.evaluate("document.activeElement.select()");
        self.press(&format!("\u{e003}{text}"));
    }

    pub fn double_click(&self, selector: &str) {
        let centre = format!(
            "(box => box && [box.x + box.width / 2, box.y + box.height / 2].map(Math.round))(document.querySelector({selector:?})?.getBoundingClientRect())"
        );
        let at = eventually(selector, || Some(self.evaluate(&centre)).filter(Value::is_array));
        let [down, up] =
            ["pointerDown", "pointerUp"].map(|kind| json!({"type": kind, "button": 0}));
        let steps = json!([{"type": "pointerMove", "x": at[0], "y": at[1], "duration": 0}, down, up, down, up]);
        self.post(
            "/actions",
            json!({"actions": [{"type": "pointer", "id": "mouse", "actions": steps}]}),
        );
    }

    /// Checks that nothing reaches beyond a phone's edge, and returns to the desk.
    ///
    /// If `TALKPLANE_SCREENSHOTS` names a folder, a picture at each size is put there.
    #[track_caller]
    pub fn fits_a_phone(&self, name: &str) {
        self.photograph(&format!("{name}-desk"));
        self.resize(PHONE);
        self.finds("[...document.querySelectorAll('html, main, section, .cover, dialog, .banner')].every(one => one.scrollWidth <= one.clientWidth)");
        self.photograph(&format!("{name}-phone"));
        self.resize(DESK);
    }

    fn photograph(&self, name: &str) {
        let Some(folder) = std::env::var_os("TALKPLANE_SCREENSHOTS") else { return };
        // What depends on the size is drawn at the next poll.
        std::thread::sleep(std::time::Duration::from_millis(700));
        let picture =
            self.post("/goog/cdp/execute", json!({"cmd": "Page.captureScreenshot", "params": {}}));
        let file = std::fs::File::create(std::path::Path::new(&folder).join(format!("{name}.png")))
            .unwrap();
        let mut decoder =
            Command::new("base64").arg("-d").stdin(Stdio::piped()).stdout(file).spawn().unwrap();
        decoder
            .stdin
            .take()
            .unwrap()
            .write_all(picture["data"].as_str().unwrap().as_bytes())
            .unwrap();
        assert!(decoder.wait().unwrap().success());
    }
}
