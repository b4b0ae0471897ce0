//! Which event goes to which machine.
//!
//! ```text
//! defenses --> findings --> ledger --> verdicts --> router, every defense
//! router --> routes, reinjected packets; events --> every defense
//! ```

use super::pipeline::LEDGER;
use super::report::Activity;
use super::worker::JobInput;
use super::{Job, JobResult, Node, Output, WorkerName};
use crate::defense::{Action, Event, Status};
use crate::observe::CaptureEvent;
use crate::routing::{self, Command, Effect, NeighborId};
use crate::trust::Verdict;
use crate::wire::frame::{Arp, Mac, ethernet};

impl Node {
    /// Takes the result of an [`Output::Job`].
    pub fn complete(&mut self, done: JobResult) {
        let worker = Some(done.worker);
        self.pipeline.set_deadline(done.worker, done.deadline);
        for action in done.actions {
            match action {
                Action::Pass(received) => self.pass_inward(worker, received),
                Action::Send(outgoing) => self.pass_outward(worker, outgoing),
                Action::SendEndToEnd(destination, message) => {
                    self.send_end_to_end(destination, &message)
                }
                Action::SendFrame(interface, bytes) => {
                    self.charge_for_frame(&bytes);
                    self.outputs.push_back(Output::SendFrame { interface, bytes });
                }
                Action::Command(command) => self.command(command),
                Action::Report(finding) => self.tell_ledger(JobInput::Report(finding)),
                Action::Discarded(reason) => self.counters.count_drop(reason),
                Action::Identify(node, key) => self.tell_ledger(JobInput::Identify(node, key)),
                Action::SampleAs(flow) => {
                    self.sampler.agree((flow.source, flow.destination), flow.key)
                }
                Action::Publish(event) => {
                    if let Event::Seated { role, .. } = event {
                        let address = self.router().address();
                        self.publish(Activity::new("role", address, role.name().into()));
                    }
                    self.tell_defenses(&event);
                }
            }
        }
        self.follow_backbone();
        if let Some(received) = done.intercepted {
            self.verify(received);
        }
        for verdict in done.verdicts {
            self.carry_out(verdict);
        }
        if let Some(description) = done.description {
            self.pass_description(worker, description);
        }
    }

    pub(super) fn next_job(&mut self) -> Option<Job> {
        let (worker, input) = self.jobs.pop_front()?;
        Some(Job { worker, now: self.now, input })
    }

    pub(super) fn tell_ledger(&mut self, input: JobInput) {
        self.jobs.push_back((LEDGER, input));
    }

    pub(super) fn command(&mut self, command: Command) {
        let now = self.now;
        self.with_router(|router| router.command(now, command));
    }

    pub(super) fn pass_description(&mut self, after: Option<WorkerName>, description: Box<Status>) {
        match self.pipeline.inward_of(after) {
            Some(defense) => self.jobs.push_back((defense, JobInput::Describe(description))),
            None => self.outputs.push_back(Output::Status(Box::new(self.snapshot(&description)))),
        }
    }

    pub(super) fn tell_defenses(&mut self, event: &Event) {
        match event {
            Event::Data(data) => self.shared.log.borrow_mut().handle_data(
                self.now,
                &self.shared.router.borrow(),
                data,
            ),
            Event::Capture(event) => self.shared.log.borrow_mut().handle_capture(self.now, event),
            _ => {}
        }
        let listeners = self.pipeline.listeners(event.is_about_data());
        self.jobs.extend(listeners.map(|defense| (defense, JobInput::Observe(event.clone()))));
    }

    pub(super) fn drain_router(&mut self) {
        loop {
            let Some(effect) = self.shared.router.borrow_mut().poll() else { return };
            match effect {
                Effect::Send(outgoing) => self.pass_outward(None, outgoing),
                Effect::Probe(neighbor, mac) => self.probe(neighbor, mac),
                Effect::SetRoute(destination, next_hop) => {
                    self.outputs.push_back(Output::SetRoute { destination, next_hop });
                }
                Effect::RemoveRoute(network) => {
                    self.outputs.push_back(Output::RemoveRoute(network))
                }
                Effect::Reinject(interface, packet) => {
                    self.outputs.push_back(Output::Reinject { interface, packet });
                }
                Effect::HandOver(interface, to, packet) => {
                    let own = self.router().local().interface(interface).map(|own| own.mac);
                    let frame = own.map(|own| Output::SendFrame {
                        interface,
                        bytes: ethernet(own, to, &packet),
                    });
                    self.outputs.extend(frame);
                }
                Effect::Deliver(packet) => self.outputs.push_back(Output::Deliver(packet)),
                Effect::Pin(neighbor, mac) => self.outputs.push_back(Output::Pin { neighbor, mac }),
                Effect::PinInDoubt(neighbor) => {
                    self.with_auth(|auth, context| auth.renew_session(context, neighbor));
                }
                Effect::Save => self.save(),
                Effect::Congested => self.tell_defenses(&Event::Capture(CaptureEvent::Congested)),
                Effect::Discarded(reason) => self.counters.count_drop(reason),
                Effect::Event(event) => self.publish_routing_event(event),
            }
        }
    }

    fn publish_routing_event(&mut self, event: routing::Event) {
        if let routing::Event::DiscoveryEnded { destination, hops } = event {
            self.outputs.push_back(Output::Discovered { destination, hops });
        }
        self.publish(Activity::from(event));
        // Every flood brings these, and a defense can read the table itself.
        if !matches!(event, routing::Event::RouteUp { .. } | routing::Event::RouteDown { .. }) {
            self.tell_defenses(&Event::Routing(event));
        }
    }

    fn carry_out(&mut self, verdict: Verdict) {
        if let Some(activity) = Activity::of_verdict(&verdict) {
            self.publish(activity);
        }
        let command = match &verdict {
            Verdict::Suspected(_) => None,
            Verdict::Avoid(avoided) => Some(Command::Avoid(avoided.clone())),
            Verdict::Blacklisted { node, .. } => Some(Command::Blacklist(*node)),
            Verdict::Released(node) => Some(Command::Unblacklist(*node)),
        };
        if let Some(Command::Blacklist(_) | Command::Unblacklist(_)) = command {
            self.save_soon();
            self.adjust_blocking();
        }
        if let Some(command) = command {
            self.command(command);
        }
        self.with_auth(|auth, context| match verdict {
            Verdict::Blacklisted { .. } => auth.shut_out(context),
            Verdict::Released(node) => auth.release(context, node),
            _ => {}
        });
        self.tell_defenses(&Event::Verdict(verdict));
    }

    pub(super) fn publish(&mut self, activity: Activity) {
        self.counters.count_event(&activity.event);
        self.outputs.push_back(Output::Activity(activity));
    }

    /// Links are checked by ARP. Every IP stack answers it, from the kernel, so the check works
    /// beside other implementations and does not fail when a neighbor's daemon is slow.
    fn probe(&mut self, neighbor: NeighborId, mac: Option<Mac>) {
        self.charge_for_probe(mac.is_none());
        let router = self.shared.router.borrow();
        if let Some(interface) = router.local().interface(neighbor.interface) {
            let arp = Arp { is_reply: false, sender: router.address(), target: neighbor.address };
            let bytes = arp.to_frame(interface.mac, mac.unwrap_or(Mac::BROADCAST));
            self.counters.count_probe();
            self.outputs.push_back(Output::SendFrame { interface: interface.id, bytes });
        }
    }
}
