//! What can happen to the servers, and how it is put right.

use rustix::process::Signal;

use crate::servers::{Leaders, Server, Servers};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Blow {
    Kill,
    /// Killed, and up to two gateways come back with empty homes. One must keep the fleet's key.
    Wipe,
    Freeze,
    /// Cut from the other NATS servers. Clients and the load balancer still reach it.
    Cut,
    /// Cut from every other server.
    Unplug,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Victim {
    /// The one with the most nodes.
    Gateway,
    Leader,
    Follower,
    GatewayAndLeader,
    GatewayAndFollower,
    /// Two NATS servers.
    Majority,
    Everything,
}

pub struct Fault {
    blow: Blow,
    pub gateways: Vec<usize>,
    pub nats: Vec<usize>,
}

impl Fault {
    pub async fn aim(blow: Blow, victim: Victim, servers: &Servers, leaders: Leaders) -> Self {
        let (gateway, leader) = (servers.busiest_gateway().await, leaders.log);
        let follower = leaders.follower();
        let (gateways, nats) = match victim {
            Victim::Gateway => (vec![gateway], vec![]),
            Victim::Leader => (vec![], vec![leader]),
            Victim::Follower => (vec![], vec![follower]),
            Victim::GatewayAndLeader => (vec![gateway], vec![leader]),
            Victim::GatewayAndFollower => (vec![gateway], vec![follower]),
            Victim::Majority => (vec![], vec![leader, follower]),
            Victim::Everything => (vec![0, 1, 2], vec![0, 1, 2]),
        };
        Self { blow, gateways, nats }
    }

    /// The gateway that runs on, with no way to a majority of NATS.
    pub fn stranded_gateway(&self) -> Option<usize> {
        self.gateways.first().copied().filter(|_| matches!(self.blow, Blow::Cut | Blow::Unplug))
    }

    fn victims<'a>(&self, servers: &'a mut Servers) -> impl Iterator<Item = &'a mut Server> {
        let gateways =
            servers.gateways.iter_mut().zip(0..).filter(|it| self.gateways.contains(&it.1));
        let nats = servers.nats.iter_mut().zip(0..).filter(|it| self.nats.contains(&it.1));
        gateways.chain(nats).map(|it| it.0)
    }

    pub async fn strike(&self, servers: &mut Servers) {
        match self.blow {
            Blow::Kill | Blow::Wipe => self.victims(servers).for_each(|it| it.process.kill()),
            Blow::Freeze => self.victims(servers).for_each(|it| it.process.signal(Signal::STOP)),
            Blow::Cut | Blow::Unplug => {
                let is_unplugged = self.blow == Blow::Unplug;
                let (mut these, mut those) = (Vec::new(), Vec::new());
                for number in 0..3 {
                    let side = if self.nats.contains(&number) { &mut these } else { &mut those };
                    side.push(&servers.nats[number].host);
                    if self.gateways.contains(&number) {
                        these.push(&servers.gateways[number].host);
                    } else if is_unplugged {
                        those.push(&servers.gateways[number].host);
                    }
                }
                those.extend(is_unplugged.then_some(&servers.balancer.host));
                servers.router.cut(&these, &those).await;
            }
        }
    }

    pub async fn heal(&self, servers: &mut Servers) {
        if self.blow == Blow::Wipe {
            self.gateways.iter().take(2).for_each(|&it| servers.gateways[it].empty_home());
        }
        match self.blow {
            Blow::Kill | Blow::Wipe => self.victims(servers).for_each(Server::start_again),
            Blow::Freeze => self.victims(servers).for_each(|it| it.process.signal(Signal::CONT)),
            Blow::Cut | Blow::Unplug => servers.router.heal().await,
        }
    }
}
