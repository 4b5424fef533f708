//! Devices that are paired, labelled and revoked all through the run, and a record of what the
//! gateways acknowledged.

use std::cell::RefCell;
use std::time::{Duration, Instant};

use chela_client::ConnectError::Refused;
use chela_testkit::json;
use futures_util::future::join;
use futures_util::{StreamExt, stream};

use crate::wire::{Device, Operator, end_of};
use crate::{TRY, insist};

/// The pace of new devices, and of tries by revoked ones.
const GAP: Duration = Duration::from_millis(700);

#[derive(Default)]
struct Acknowledged {
    /// Each has a label with the start of its id.
    paired: Vec<Device>,
    revoked: Vec<(Device, Instant)>,
    /// Each two asked for the same code.
    rivals: Vec<[Device; 2]>,
}

pub struct Pairings<'a> {
    operator: &'a Operator,
    record: RefCell<Acknowledged>,
}

impl<'a> Pairings<'a> {
    pub fn new(operator: &'a Operator) -> Self {
        Self { operator, record: RefCell::default() }
    }

    /// Two devices race for one code at two gateways. The winner is labelled.
    async fn pair(&self) -> Device {
        // A code is spent even if the answer is lost, so each try has its own.
        let winner = insist("a pairing", async |within| {
            let code = self.operator.invite().await;
            let [one, other] = [Device::invited(&code), Device::invited(&code)];
            self.record.borrow_mut().rivals.push([one.clone(), other.clone()]);
            let here = self.operator.pick(&[]);
            let [here, there] =
                [here, self.operator.pick(&[here])].map(|it| &self.operator.gateways[it]);
            match join(one.redeem(here, within), other.redeem(there, within)).await {
                (Ok(_), Ok(_)) => panic!("a code for one device admitted two"),
                (Ok(winner), Err(_)) | (Err(_), Ok(winner)) => Ok(winner),
                (Err(Refused(one)), Err(Refused(other))) => {
                    panic!("a new code is lost: {one}; {other}")
                }
                (Err(one), Err(other)) => Err(format!("{one}; {other}")),
            }
        })
        .await;
        let label = json!({ "nodeIds": [winner.id()], "set": { "mark": winner.id()[..8] } });
        self.operator.insist("node.labels.update", &label).await;
        winner
    }

    pub async fn pair_and_keep(&self) {
        let device = self.pair().await;
        self.record.borrow_mut().paired.push(device);
    }

    /// Revokes a new device at another gateway than its own. Gives the time from the request to
    /// the end of its link.
    pub async fn pair_and_revoke(&self) -> Duration {
        let (device, operator) = (self.pair().await, self.operator);
        let (its_gateway, link) = insist("a login with an acknowledged token", async |within| {
            let gateway = operator.pick(&[]);
            device.connect(&operator.gateways[gateway], within).await.map(|link| (gateway, link))
        })
        .await;
        let asked = Instant::now();
        let revoke = async {
            let params = json!({ "deviceId": device.id(), "role": "node" });
            let call = async |within| {
                let gateway = operator.pick(&[its_gateway]);
                match operator.call(gateway, "device.token.revoke", &params, within).await {
                    // By an earlier try, whose answer was lost.
                    Err(refusal) if refusal.contains("it is revoked") => Ok(()),
                    other => other.map(drop),
                }
            };
            insist("a revoke", call).await;
            let revoked = (device.clone(), Instant::now());
            self.record.borrow_mut().revoked.push(revoked.clone());
            self.stays_out(&revoked, operator.pick(&[])).await;
        };
        let closed = async {
            end_of(link).await;
            asked.elapsed()
        };
        join(revoke, closed).await.1
    }

    async fn stays_out(&self, (device, since): &(Device, Instant), gateway: usize) {
        let after = since.elapsed();
        let tried = device.connect(&self.operator.gateways[gateway], 2 * TRY).await;
        let (id, number) = (device.id(), gateway + 1);
        assert!(
            tried.is_err(),
            "gateway-{number} admitted {id}, which came {after:?} after its revoke"
        );
    }

    /// Never returns.
    pub async fn churn(&self, mut random: fastrand::Rng) {
        let paced = || stream::repeat(()).then(|()| tokio::time::sleep(GAP)).enumerate();
        let changes = paced().for_each_concurrent(2, async |(number, ())| {
            if number.is_multiple_of(2) {
                self.pair_and_keep().await;
            } else {
                self.pair_and_revoke().await;
            }
        });
        // The latest revokes are those that a gateway is likeliest to have missed.
        let returns = paced().map(|_| {
            let record = self.record.borrow();
            (record.revoked.iter().rev().nth(random.usize(..8)).cloned(), random.usize(..3))
        });
        let returns = returns.for_each_concurrent(6, async |(revoked, gateway)| {
            if let Some(revoked) = revoked {
                self.stays_out(&revoked, gateway).await;
            }
        });
        join(changes, returns).await;
    }

    /// Checks the record against every gateway, and gives the numbers of paired and revoked devices.
    pub async fn check(&self) -> (usize, usize) {
        let Acknowledged { paired, revoked, rivals } = self.record.take();
        for gateway in 0..3 {
            let list = async |within| {
                self.operator.call(gateway, "device.pair.list", &json!({}), within).await
            };
            let list = insist("the list of devices", list).await;
            let find = |device: &Device| {
                list["paired"].as_array().unwrap().iter().find(|it| it["deviceId"] == device.id())
            };
            for device in &paired {
                let entry = find(device).unwrap_or_else(|| panic!("{} is lost", device.id()));
                assert_eq!(entry["labels"]["mark"], device.id()[..8], "{entry}");
            }
            for (device, _) in &revoked {
                let entry = find(device).unwrap_or_else(|| panic!("{} is lost", device.id()));
                assert!(entry["tokens"][0]["revokedAtMs"].is_u64(), "{entry}");
            }
            assert!(
                !rivals.iter().any(|two| two.iter().all(|it| find(it).is_some())),
                "a code for one device admitted two"
            );
        }
        for (number, device) in paired.iter().enumerate() {
            let gateway = &self.operator.gateways[number % 3];
            let log_in = async |within| device.connect(gateway, within).await;
            insist("a login with an acknowledged token", log_in).await;
        }
        for (number, revoked) in revoked.iter().enumerate() {
            self.stays_out(revoked, number % 3).await;
        }
        (paired.len(), revoked.len())
    }
}
