//! gpsd and GeoClue, fed by a receiver that stands at 48.1173 N, 11.516667 E.

use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::os::unix::net::UnixListener;
use std::time::Duration;

use chela_testkit::{Process, wait_until};
use jiff::{SignedDuration, Timestamp};

use super::Session;

/// Sends NMEA until the reader hangs up. The receiver's clock runs `behind` the machine's.
fn transmit(mut reader: impl Write, behind: SignedDuration) {
    loop {
        let now = Timestamp::now() - behind;
        let (time, date) = (now.strftime("%H%M%S%.3f"), now.strftime("%d%m%y"));
        for sentence in [
            format!("GPGGA,{time},4807.038,N,01131.000,E,1,08,0.9,545.4,M,46.9,M,,"),
            format!("GPRMC,{time},A,4807.038,N,01131.000,E,022.4,084.4,{date},003.1,W"),
        ] {
            let checksum = sentence.bytes().fold(0, |sum, byte| sum ^ byte);
            if reader.write_all(format!("${sentence}*{checksum:02X}\r\n").as_bytes()).is_err() {
                return;
            }
        }
        std::thread::sleep(Duration::from_millis(250));
    }
}

impl Session {
    /// Gives the `[location]` table that leads to it.
    pub async fn start_gpsd(&self, clock_behind: SignedDuration) -> (Process, String) {
        let receiver = TcpListener::bind("127.0.0.1:0").unwrap();
        let device = format!("tcp://{}", receiver.local_addr().unwrap());
        std::thread::spawn(move || transmit(receiver.accept().unwrap().0, clock_behind));
        let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
        let port = address.port().to_string();
        let gpsd = self.start_unprivileged(&["gpsd", "-N", "-n", "-b", "-S", &port, &device]);
        wait_until("gpsd", async || TcpStream::connect(address).is_ok()).await;
        (gpsd, format!("[location]\ngpsd = '{address}'\n"))
    }

    /// Starts GeoClue without a network, on the session's own system bus.
    pub async fn start_geoclue(&self, is_allowed: bool) -> [Process; 2] {
        let receiver = UnixListener::bind(self.path("nmea")).unwrap();
        std::thread::spawn(move || {
            receiver.incoming().flatten().for_each(|reader| transmit(reader, SignedDuration::ZERO));
        });
        let off = ["3g", "cdma", "modem-gps", "wifi", "compass"];
        let off = off.map(|source| format!("[{source}]\nenable=false\n")).concat();
        let nmea =
            format!("[network-nmea]\nenable=true\nnmea-socket={}\n", self.path("nmea").display());
        let access = format!("[chela]\nallowed={is_allowed}\nsystem=true\nusers=\n");
        let agents = "[agent]\nwhitelist=geoclue-demo-agent\n";
        let config = self.write("geoclue.conf", format!("{off}{nmea}{agents}{access}"));
        let bus = self.start_bus("system-bus").await;
        // It reads its config from one fixed path.
        let script = "mount --bind \"$0\" /etc/geoclue/geoclue.conf && exec geoclue";
        let private = ["unshare", "--map-current-user", "--keep-caps", "--mount", "--net"];
        let geoclue = self.start(&[&private[..], &["sh", "-c", script, &config]].concat());
        self.wait_for_service("--system", "org.freedesktop.GeoClue2").await;
        [geoclue, bus]
    }

    /// GeoClue answers nobody until the user has an agent.
    pub fn start_geoclue_agent(&self) -> Process {
        self.start(&["/usr/libexec/geoclue-2.0/demos/agent"])
    }
}
