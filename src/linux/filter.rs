//! Compiles the rule for which frames to capture into classic BPF.

use std::net::Ipv4Addr;

use nix::libc::{
    self, BPF_ABS, BPF_ADD, BPF_ALU, BPF_AND, BPF_B, BPF_H, BPF_IMM, BPF_IND, BPF_JA, BPF_JEQ,
    BPF_JGE, BPF_JMP, BPF_JSET, BPF_LD, BPF_LDX, BPF_LEN, BPF_MEM, BPF_MISC, BPF_MSH, BPF_MUL,
    BPF_RET, BPF_RSH, BPF_ST, BPF_SUB, BPF_TAX, BPF_W, BPF_X, BPF_XOR,
};
use socket2::SockFilter;

use crate::wire::PORT;

/// The verdicts, which are the number of bytes to keep.
const KEEP: u32 = 128;
const DROP: u32 = 0;

// Offsets into an Ethernet frame that holds IPv4.
const ETHER_TYPE: u32 = 12;
const IP_HEADER: u32 = 14;
const IP_ID: u32 = IP_HEADER + 4;
const IP_FRAGMENT: u32 = IP_HEADER + 6;
const IP_PROTOCOL: u32 = IP_HEADER + 9;
const IP_SOURCE: u32 = IP_HEADER + 12;
const IP_DESTINATION: u32 = IP_HEADER + 16;
const PACKET_TYPE: u32 = (libc::SKF_AD_OFF + libc::SKF_AD_PKTTYPE).cast_unsigned();

// Scratch memory.
const RATE_MASK: u32 = 0;
const TRANSPORT_WORD: u32 = 1;

/// One packet in `2^exponent` from `source` to `destination` is kept.
#[derive(Clone, Copy, Debug)]
pub(crate) struct FlowRate {
    pub(crate) source: Ipv4Addr,
    pub(crate) destination: Ipv4Addr,
    pub(crate) exponent: u8,
}

/// Keeps ARP, unicast AODV and a sample of other unicast IPv4, from frames that this node sends or is sent.
///
/// The sample depends on a secret key and on fields that forwarding leaves alone. So a packet is
/// either in it both on its way in and on its way out or not at all, and no neighbor knows which.
pub(crate) struct Program(Vec<SockFilter>);

impl Default for Program {
    /// Samples every packet.
    fn default() -> Self {
        Self::compile(0, &[], 0)
    }
}

impl Program {
    /// Flows that are not among `heavy` are sampled at one in `2^default_exponent`.
    pub(crate) fn compile(key: u64, heavy: &[FlowRate], default_exponent: u8) -> Self {
        let mut program = Self(Vec::new());
        program.keep_arp_and_drop_the_foreign();
        program.look_up_rate(heavy, default_exponent);
        program.read_transport_header();
        program.hash(key);
        program.push(BPF_LDX | BPF_MEM, RATE_MASK);
        program.push(BPF_ALU | BPF_AND | BPF_X, 0);
        program.return_if_equal(0, KEEP);
        program.push(BPF_RET, DROP);
        program
    }

    pub(super) fn instructions(&self) -> &[SockFilter] {
        &self.0
    }

    fn keep_arp_and_drop_the_foreign(&mut self) {
        self.push(BPF_LD | BPF_W | BPF_ABS, PACKET_TYPE);
        self.return_if_equal(libc::PACKET_OTHERHOST.into(), DROP);
        self.push(BPF_LD | BPF_H | BPF_ABS, ETHER_TYPE);
        self.return_if_equal(libc::ETH_P_ARP.cast_unsigned(), KEEP);
        self.branch(BPF_JEQ, libc::ETH_P_IP.cast_unsigned(), 1, 0);
        self.push(BPF_RET, DROP);
        // A broadcast or multicast uses no route.
        self.push(BPF_LD | BPF_B | BPF_ABS, 0);
        self.branch(BPF_JSET, 1, 0, 1);
        self.push(BPF_RET, DROP);
    }

    fn look_up_rate(&mut self, heavy: &[FlowRate], default_exponent: u8) {
        const INSTRUCTIONS_PER_FLOW: usize = 6;
        let mask = |exponent: u8| (1 << exponent.min(31)) - 1;
        for (index, flow) in heavy.iter().enumerate() {
            self.push(BPF_LD | BPF_W | BPF_ABS, IP_SOURCE);
            self.branch(BPF_JEQ, flow.source.to_bits(), 0, 4);
            self.push(BPF_LD | BPF_W | BPF_ABS, IP_DESTINATION);
            self.branch(BPF_JEQ, flow.destination.to_bits(), 0, 2);
            self.push(BPF_LD | BPF_IMM, mask(flow.exponent));
            // Over the remaining flows and the default.
            self.push(
                BPF_JMP | BPF_JA,
                ((heavy.len() - index - 1) * INSTRUCTIONS_PER_FLOW + 1) as u32,
            );
        }
        self.push(BPF_LD | BPF_IMM, mask(default_exponent));
        self.return_if_equal(0, KEEP);
        self.push(BPF_ST, RATE_MASK);
    }

    /// Keeps AODV. Of other packets it notes a word that differs within a flow, since a sender may
    /// leave the IP ID at zero: TCP's or ICMP's sequence number, or the start of UDP's data. A
    /// checksum will not do, as hardware may fill it in after the capture.
    fn read_transport_header(&mut self) {
        self.push(BPF_LD | BPF_IMM, 0);
        self.push(BPF_ST, TRANSPORT_WORD);
        // Only a first fragment has the header.
        self.push(BPF_LD | BPF_H | BPF_ABS, IP_FRAGMENT);
        self.branch(BPF_JSET, 0x1fff, 14, 0);
        self.push(BPF_LDX | BPF_B | BPF_MSH, IP_HEADER);
        self.push(BPF_LD | BPF_B | BPF_ABS, IP_PROTOCOL);
        self.branch(BPF_JEQ, libc::IPPROTO_UDP.cast_unsigned(), 0, 6);

        self.push(BPF_LD | BPF_W | BPF_IND, IP_HEADER);
        self.return_if_equal(u32::from(PORT) << 16 | u32::from(PORT), KEEP);
        // Move the index on by a word, to where UDP's data lies as the others' sequence number does.
        self.push(BPF_LD | BPF_IMM, 4);
        self.push(BPF_ALU | BPF_ADD | BPF_X, 0);
        self.push(BPF_MISC | BPF_TAX, 0);

        // A load past the end would drop the packet.
        self.push(BPF_LD | BPF_W | BPF_LEN, 0);
        self.push(BPF_ALU | BPF_SUB | BPF_X, 0);
        self.branch(BPF_JGE, IP_HEADER + 8, 0, 2);
        self.push(BPF_LD | BPF_W | BPF_IND, IP_HEADER + 4);
        self.push(BPF_ST, TRANSPORT_WORD);
    }

    /// Leaves the hash in the accumulator. It is a multiply-and-shift mix, which is as much as BPF
    /// affords per packet, and enough against a neighbor that never sees its output.
    fn hash(&mut self, key: u64) {
        const GOLDEN_RATIO: u32 = 0x9e37_79b1;
        self.push(BPF_LD | BPF_IMM, key as u32);
        for (load, operand) in [
            (BPF_W | BPF_ABS, IP_SOURCE),
            (BPF_W | BPF_ABS, IP_DESTINATION),
            (BPF_H | BPF_ABS, IP_ID),
            (BPF_MEM, TRANSPORT_WORD),
            (BPF_IMM, (key >> 32) as u32),
        ] {
            self.push(BPF_MISC | BPF_TAX, 0);
            self.push(BPF_LD | load, operand);
            self.push(BPF_ALU | BPF_XOR | BPF_X, 0);
            self.push(BPF_ALU | BPF_MUL, GOLDEN_RATIO);
            self.push(BPF_MISC | BPF_TAX, 0);
            self.push(BPF_ALU | BPF_RSH, 15);
            self.push(BPF_ALU | BPF_XOR | BPF_X, 0);
        }
    }

    fn push(&mut self, code: u32, operand: u32) {
        self.0.push(SockFilter::new(code as u16, 0, 0, operand));
    }

    /// Skips one number of instructions or the other, by how the accumulator compares.
    fn branch(&mut self, test: u32, operand: u32, if_true: u8, if_false: u8) {
        self.0.push(SockFilter::new((BPF_JMP | test) as u16, if_true, if_false, operand));
    }

    fn return_if_equal(&mut self, value: u32, verdict: u32) {
        self.branch(BPF_JEQ, value, 0, 1);
        self.push(BPF_RET, verdict);
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::net::UnixDatagram;

    use super::*;

    const UDP: u8 = 17;
    const TCP: u8 = 6;

    fn frame(destination: u8, id: u16, ttl: u8, protocol: u8, transport: &[u8]) -> Vec<u8> {
        let addresses = [10, 77, 0, 1, 10, 77, 0, destination];
        [
            &[2; 12][..],
            &[8, 0, 0x45, 0, 0, 0],
            &id.to_be_bytes(),
            &[0x40, 0, ttl, protocol, ttl, 0],
            &addresses,
            transport,
        ]
        .concat()
    }

    /// One in 16 to .3, one in 4 to .4, and everything else.
    fn program(key: u64) -> Program {
        let rate = |last, exponent| FlowRate {
            source: [10, 77, 0, 1].into(),
            destination: [10, 77, 0, last].into(),
            exponent,
        };
        Program::compile(key, &[rate(3, 4), rate(4, 2)], 0)
    }

    /// The numbers, up to 4096, whose frames the kernel lets through. It filters Unix sockets too.
    fn kept(program: &Program, frame: impl Fn(u16) -> Vec<u8>) -> Vec<u16> {
        let (sender, receiver) = UnixDatagram::pair().unwrap();
        socket2::SockRef::from(&receiver).attach_filter(program.instructions()).unwrap();
        receiver.set_nonblocking(true).unwrap();
        (0..4096)
            .filter(|&number| {
                sender.send(&frame(number)).is_ok() && receiver.recv(&mut [0; 256]).is_ok()
            })
            .collect()
    }

    #[test]
    fn each_heavy_flow_is_sampled_at_its_rate_and_a_light_one_passes_whole() {
        let count =
            |destination| kept(&program(1), |id| frame(destination, id, 64, UDP, &[9; 20])).len();
        assert!((200..320).contains(&count(3)), "{}", count(3));
        assert!((900..1150).contains(&count(4)), "{}", count(4));
        assert_eq!(count(5), 4096);
    }

    #[test]
    fn the_default_rate_applies_to_unlisted_flows() {
        let count = kept(&Program::compile(1, &[], 1), |id| frame(5, id, 64, UDP, &[9; 20])).len();
        assert!((1900..2200).contains(&count), "{count}");
    }

    #[test]
    fn the_sample_survives_forwarding_and_changes_with_the_key() {
        let sample = |key, ttl| kept(&program(key), |id| frame(3, id, ttl, UDP, &[9; 20]));
        assert_eq!(sample(1, 64), sample(1, 63));
        assert_ne!(sample(1, 64), sample(2, 64));
        assert_ne!(sample(1, 64), sample(1 | 1 << 40, 64));
    }

    #[test]
    fn flows_without_ip_ids_short_packets_and_fragments_are_sampled_too() {
        let numbered =
            |offset, number: u16| [&vec![9; offset][..], &u32::from(number).to_be_bytes()].concat();
        let later_fragment = |id| {
            let mut bytes = frame(3, id, 64, UDP, &[0x02, 0x8e, 0x02, 0x8e]);
            bytes[21] = 1;
            bytes
        };
        let samples = [
            kept(&program(1), |number| frame(3, 0, 64, UDP, &numbered(8, number))),
            kept(&program(1), |number| frame(3, 0, 64, TCP, &numbered(4, number))),
            kept(&program(1), |id| frame(3, id, 64, UDP, &[9; 8])),
            kept(&program(1), later_fragment),
        ];
        let counts = samples.map(|sample| sample.len());
        assert!(counts.iter().all(|count| (200..320).contains(count)), "{counts:?}");
    }

    #[test]
    fn aodv_and_arp_always_pass_and_ipv6_never_does() {
        let of_type = |ether_type: [u8; 2]| [&[2; 12][..], &ether_type, &[0; 40]].concat();
        assert_eq!(
            kept(&program(1), |id| frame(
                3,
                id,
                1,
                UDP,
                &[0x02, 0x8e, 0x02, 0x8e, 0, 10, 0, 0, 4, 0]
            ))
            .len(),
            4096
        );
        assert_eq!(kept(&program(1), |_| of_type([8, 6])).len(), 4096);
        assert_eq!(kept(&program(1), |_| of_type([0x86, 0xdd])).len(), 0);
    }
}
