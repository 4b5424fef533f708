//! What `chela invite` and `chela console` share: handing a code to someone new.

use std::io::{self, IsTerminal};

use anyhow::Context;
use chela_client::Endpoint;
use chela_host::clock::now_ms;
use chela_protocol::Secret;
use chela_protocol::access::Scope;
use qrcode::render::unicode::Dense1x2;
use qrcode::{EcLevel, QrCode};

use super::show;

#[derive(clap::Args)]
pub struct Handover {
    /// The gateway's address as the new device or browser must reach it
    #[arg(long, value_name = "URL", value_parser = Endpoint::parse)]
    public_url: Option<Endpoint>,
    /// Draw the QR code even when stderr is not a terminal
    #[arg(long, overrides_with = "no_qr")]
    pub qr: bool,
    /// Leave the QR code out
    #[arg(long)]
    no_qr: bool,
}

impl Handover {
    pub fn public_url(&self) -> Option<String> {
        self.public_url.as_ref().map(ToString::to_string)
    }

    /// Draws `code` if the flags ask for it, or on a terminal if a phone may want it.
    pub fn draw_qr(&self, code: &Secret, is_for_a_phone: bool) -> anyhow::Result<()> {
        let is_terminal = io::stderr().is_terminal();
        if self.no_qr || !(self.qr || (is_for_a_phone && is_terminal)) {
            return Ok(());
        }
        let code = QrCode::with_error_correction_level(code.expose(), EcLevel::L)
            .context("the setup code does not fit into a QR code; pass --no-qr")?;
        // Scanners want black on white, whatever the terminal's own colours are.
        let (on, off) = if is_terminal { ("\x1b[30;107m", "\x1b[0m") } else { ("", "") };
        for line in code.render::<Dense1x2>().build().lines() {
            note!("{on}{line}{off}");
        }
        Ok(())
    }
}

pub fn scope(name: &str) -> Result<Scope, &'static str> {
    let name = name.trim();
    let is_meant = |scope: &Scope| scope.as_str() == name || show::scope(scope) == name;
    Scope::ALL
        .into_iter()
        .find(is_meant)
        .ok_or("choose from read, write, approvals, pairing and admin")
}

pub fn time_left(end_ms: u64) -> String {
    let seconds = end_ms.saturating_sub(now_ms()).div_ceil(1000);
    let units = [(86_400, "days"), (3600, "hours"), (60, "minutes")];
    let (size, unit) = units
        .into_iter()
        .find(|(size, _)| seconds + size / 10 >= 2 * size)
        .unwrap_or((1, "seconds"));
    format!("{} {unit}", (seconds + size / 2) / size)
}
