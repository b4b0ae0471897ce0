//! The `[aodv]` table: RFC 3561 section 10, and the switches for its optional parts.

use std::time::Duration;

use serde::Deserialize;

use crate::support::{Invalid, check_count, check_span, settings};

settings! {
    /// A parameter that the RFC derives from others is `None` until set; read it by its method.
    pub struct Parameters {
        #[serde(with = "humantime_serde")]
        pub active_route_timeout: Duration = Duration::from_secs(3),
        pub allowed_hello_loss: u32 = 2,
        #[serde(with = "humantime_serde")]
        pub blacklist_timeout: Option<Duration> = None,
        #[serde(with = "humantime_serde")]
        pub delete_period: Option<Duration> = None,
        #[serde(with = "humantime_serde")]
        pub hello_interval: Duration = Self::RFC_HELLO_INTERVAL,
        pub local_add_ttl: u8 = 2,
        pub max_repair_ttl: Option<u8> = None,
        /// Unset, it is the last known hop count.
        pub min_repair_ttl: Option<u8> = None,
        #[serde(with = "humantime_serde")]
        pub my_route_timeout: Option<Duration> = None,
        pub net_diameter: u8 = 35,
        #[serde(with = "humantime_serde")]
        pub net_traversal_time: Option<Duration> = None,
        #[serde(with = "humantime_serde")]
        pub next_hop_wait: Option<Duration> = None,
        #[serde(with = "humantime_serde")]
        pub node_traversal_time: Duration = Duration::from_millis(40),
        #[serde(with = "humantime_serde")]
        pub path_discovery_time: Option<Duration> = None,
        pub rerr_ratelimit: u32 = 10,
        #[serde(with = "humantime_serde")]
        pub ring_traversal_time: Option<Duration> = None,
        pub rreq_retries: u8 = 2,
        pub rreq_ratelimit: u32 = 10,
        pub timeout_buffer: u8 = 2,
        pub ttl_start: u8 = 1,
        pub ttl_increment: u8 = 2,
        pub ttl_threshold: u8 = 7,

        /// Let the wait after a ring follow the measured hop time, up to RING_TRAVERSAL_TIME.
        pub adaptive_ring: bool = true,
        /// The share of the channel's time that this node may take with frames of its own.
        pub airtime_share: f64 = 0.05,
        /// A forwarded request waits up to this long, and a longer message in proportion.
        #[serde(with = "humantime_serde")]
        pub broadcast_jitter: Duration = Duration::from_millis(10),
        /// Set the D flag on every discovery.
        pub destination_only: bool = false,
        /// Set the G flag on every discovery.
        pub gratuitous_reply: bool = true,
        pub local_repair: bool = true,
        /// The shortest pause between two checks of a link that carries data.
        #[serde(with = "humantime_serde")]
        pub link_check_interval: Duration = Duration::from_millis(250),
        /// The shortest silence after which a checked link counts as lost.
        #[serde(with = "humantime_serde")]
        pub link_check_timeout: Duration = Duration::from_millis(120),
        pub reboot_wait: RebootWait = RebootWait::Auto,
    }
}

/// When the wait of RFC 3561 section 6.13 applies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum RebootWait {
    /// After an unclean stop.
    Auto,
    /// At every start, for nodes that cannot keep state.
    Always,
    /// Gives up loop freedom after a crash.
    Never,
}

impl Parameters {
    pub(super) const RFC_HELLO_INTERVAL: Duration = Duration::from_secs(1);

    pub fn blacklist_timeout(&self) -> Duration {
        self.blacklist_timeout
            .unwrap_or(self.net_traversal_time() * self.rreq_retries.max(1).into())
    }

    pub fn delete_period(&self) -> Duration {
        self.delete_period.unwrap_or(5 * self.active_route_timeout.max(self.hello_interval))
    }

    pub fn max_repair_ttl(&self) -> u8 {
        self.max_repair_ttl.unwrap_or((0.3 * f32::from(self.net_diameter)) as u8)
    }

    pub fn my_route_timeout(&self) -> Duration {
        self.my_route_timeout.unwrap_or(2 * self.active_route_timeout)
    }

    pub fn net_traversal_time(&self) -> Duration {
        self.net_traversal_time.unwrap_or(self.round_trip(self.net_diameter.into()))
    }

    pub fn next_hop_wait(&self) -> Duration {
        self.next_hop_wait.unwrap_or(self.node_traversal_time + Duration::from_millis(10))
    }

    pub fn path_discovery_time(&self) -> Duration {
        self.path_discovery_time.unwrap_or(2 * self.net_traversal_time())
    }

    pub fn ring_traversal_time(&self, ttl: u8) -> Duration {
        let hops = u32::from(ttl) + u32::from(self.timeout_buffer);
        self.ring_traversal_time.unwrap_or(self.round_trip(hops))
    }

    pub fn round_trip(&self, hops: u32) -> Duration {
        2 * self.node_traversal_time * hops
    }

    /// The longest that an unused route stays valid, whatever a message says. A route that
    /// outlived its next hop's invalid entry could close a loop.
    pub(super) fn longest_lifetime(&self) -> Duration {
        self.delete_period() / 2
    }

    /// Rejects values with which routing would stall, spin or loop.
    pub fn check(&self) -> Result<(), Invalid> {
        for (key, span) in [
            ("active_route_timeout", Some(self.active_route_timeout)),
            ("blacklist_timeout", self.blacklist_timeout),
            ("delete_period", self.delete_period),
            ("hello_interval", Some(self.hello_interval)),
            ("link_check_interval", Some(self.link_check_interval)),
            ("link_check_timeout", Some(self.link_check_timeout)),
            ("my_route_timeout", self.my_route_timeout),
            ("net_traversal_time", self.net_traversal_time),
            ("next_hop_wait", self.next_hop_wait),
            ("node_traversal_time", Some(self.node_traversal_time)),
            ("path_discovery_time", self.path_discovery_time),
            ("ring_traversal_time", self.ring_traversal_time),
        ] {
            span.map_or(Ok(()), |span| check_span("aodv", key, span))?;
        }
        for (key, count, range) in [
            ("allowed_hello_loss", self.allowed_hello_loss, 1..=255),
            ("net_diameter", self.net_diameter.into(), 1..=254),
            ("rerr_ratelimit", self.rerr_ratelimit, 1..=10_000),
            ("rreq_ratelimit", self.rreq_ratelimit, 1..=10_000),
            ("rreq_retries", self.rreq_retries.into(), 0..=16),
            ("ttl_increment", self.ttl_increment.into(), 1..=255),
            ("ttl_start", self.ttl_start.into(), 1..=255),
        ] {
            check_count("aodv", key, count, range)?;
        }
        if !(0.005..=100.0).contains(&self.airtime_share) {
            let problem = "must be from 0.005 to 100; the default is 0.05".into();
            return Err(Invalid::new("aodv", "airtime_share", problem));
        }
        self.check_relations()
    }

    fn check_relations(&self) -> Result<(), Invalid> {
        let show = humantime::format_duration;
        let hello_timeout = self.hello_interval * self.allowed_hello_loss;
        if self.active_route_timeout <= hello_timeout {
            let key = match self.active_route_timeout == Self::default().active_route_timeout {
                true => "hello_interval",
                false => "active_route_timeout",
            };
            return Err(Invalid::new(
                "aodv",
                key,
                format!(
                    "active_route_timeout ({}) must be more than allowed_hello_loss x \
                     hello_interval ({}); raise the first or lower the others",
                    show(self.active_route_timeout),
                    show(hello_timeout),
                ),
            ));
        }
        if self.delete_period() < 2 * self.active_route_timeout {
            let least = show(2 * self.active_route_timeout);
            let problem = format!("a delete_period this short allows loops; set {least} or more");
            return Err(Invalid::new("aodv", "delete_period", problem));
        }
        // The default is cut to fit.
        if self.broadcast_jitter > self.node_traversal_time.max(Self::default().broadcast_jitter) {
            let problem = format!(
                "broadcast_jitter ({}) must not exceed node_traversal_time ({}); lower the first \
                 or raise the second",
                show(self.broadcast_jitter),
                show(self.node_traversal_time),
            );
            return Err(Invalid::new("aodv", "broadcast_jitter", problem));
        }
        Ok(())
    }
}
