//! Compiles the rule for which frames to capture into classic BPF.

use nix::libc::{
    self, BPF_ABS, BPF_ADD, BPF_ALU, BPF_AND, BPF_B, BPF_H, BPF_IMM, BPF_IND, BPF_JA, BPF_JEQ,
    BPF_JGE, BPF_JMP, BPF_JSET, BPF_LD, BPF_LDX, BPF_LEN, BPF_LSH, BPF_MEM, BPF_MISC, BPF_MUL,
    BPF_RET, BPF_RSH, BPF_ST, BPF_SUB, BPF_TAX, BPF_TXA, BPF_W, BPF_X, BPF_XOR,
};
use socket2::SockFilter;

use crate::wire::frame::LinkType;
use crate::wire::sampling::{self, Sampling};
use crate::wire::{PORT, ROUTED_PORT, radio};

/// The verdicts, which are the number of bytes to keep. A whole packet is kept, so that a change
/// anywhere in it shows; a super-packet is cut short.
const KEEP: u32 = 2048;
const KEEP_AGGREGATE: u32 = 12_000;
const DROP: u32 = 0;

// Offsets into an IPv4 header.
const IP_ID: u32 = 4;
const IP_FRAGMENT: u32 = 6;
const IP_PROTOCOL: u32 = 9;
const IP_SOURCE: u32 = 12;
const IP_DESTINATION: u32 = 16;

// Scratch memory.
const RATE_MASK: u32 = 0;
const TRANSPORT_WORD: u32 = 1;
const SOURCE: u32 = 2;
const DESTINATION: u32 = 3;
const ID: u32 = 4;
const PROTOCOL: u32 = 5;
const KEY_LOW: u32 = 6;
const KEY_HIGH: u32 = 7;

/// Keeps ARP, the daemon's unicast messages, and the [`Sampling`] of other unicast IPv4, whoever
/// sends them to whom.
pub(crate) struct Program(Vec<SockFilter>);

impl Default for Program {
    /// Keeps every packet of an Ethernet interface.
    fn default() -> Self {
        Self::compile(LinkType::Ethernet, &Sampling::default())
    }
}

impl Program {
    pub(crate) fn compile(link_type: LinkType, rule: &Sampling) -> Self {
        let mut program = Self(Vec::new());
        match link_type {
            LinkType::Ethernet => program.skip_ethernet_header(),
            LinkType::Radiotap => program.skip_radio_headers(),
        }
        program.keep_arp_and_read_ip_header();
        program.look_up_rate(rule);
        program.read_transport_header();
        program.hash();
        program.push(BPF_LDX | BPF_MEM, RATE_MASK);
        program.push(BPF_ALU | BPF_AND | BPF_X, 0);
        program.return_if_equal(0, KEEP);
        program.push(BPF_RET, DROP);
        program
    }

    pub(super) fn instructions(&self) -> &[SockFilter] {
        &self.0
    }

    /// Leaves the index at the EtherType.
    fn skip_ethernet_header(&mut self) {
        self.push(BPF_LDX | BPF_IMM, 12);
        self.push(BPF_LD | BPF_H | BPF_IND, 0);
        self.return_if_equal(libc::ETH_P_ARP.cast_unsigned(), KEEP);
        // A broadcast or multicast uses no route.
        self.push(BPF_LD | BPF_B | BPF_ABS, 0);
        self.return_if_set(1, DROP);
    }

    /// Leaves the index at the EtherType.
    fn skip_radio_headers(&mut self) {
        // Radiotap's length is little-endian.
        self.push(BPF_LD | BPF_B | BPF_ABS, 3);
        self.push(BPF_ALU | BPF_LSH, 8);
        self.push(BPF_MISC | BPF_TAX, 0);
        self.push(BPF_LD | BPF_B | BPF_ABS, 2);
        self.push(BPF_ALU | BPF_ADD | BPF_X, 0);
        self.push(BPF_MISC | BPF_TAX, 0);
        self.push(BPF_LD | BPF_B | BPF_IND, 0);
        self.push(BPF_ALU | BPF_AND, radio::KIND_MASK.into());
        self.branch(BPF_JEQ, radio::KIND_DATA.into(), 1, 0);
        self.push(BPF_RET, DROP);
        self.push(BPF_LD | BPF_B | BPF_IND, 4);
        self.return_if_set(1, DROP);

        // An aggregate is sampled by the daemon. Its flag follows the third or fourth address.
        self.push(BPF_LD | BPF_B | BPF_IND, 0);
        self.branch(BPF_JSET, radio::QOS.into(), 0, 8);
        self.push(BPF_LD | BPF_B | BPF_IND, 1);
        self.push(BPF_ALU | BPF_AND, radio::FOUR_ADDRESSES.into());
        self.branch(BPF_JEQ, radio::FOUR_ADDRESSES.into(), 0, 2);
        self.push(BPF_LD | BPF_B | BPF_IND, 30);
        self.push(BPF_JMP | BPF_JA, 1);
        self.push(BPF_LD | BPF_B | BPF_IND, 24);
        self.return_if_set(radio::AGGREGATE.into(), KEEP_AGGREGATE);

        // Searching for SNAP is shorter than adding up the optional fields before it.
        const INSTRUCTIONS_PER_PLACE: u32 = 4;
        const LAST_PLACE: u32 = 54;
        let [first, second, third, fourth, ..] = radio::SNAP;
        for place in (24..=LAST_PLACE).step_by(2) {
            self.push(BPF_LD | BPF_W | BPF_IND, place);
            self.branch(BPF_JEQ, u32::from_be_bytes([first, second, third, fourth]), 0, 2);
            self.push(BPF_LD | BPF_IMM, place + radio::SNAP.len() as u32);
            self.push(BPF_JMP | BPF_JA, (LAST_PLACE - place) / 2 * INSTRUCTIONS_PER_PLACE + 1);
        }
        self.push(BPF_RET, DROP);
        self.push(BPF_ALU | BPF_ADD | BPF_X, 0);
        self.push(BPF_MISC | BPF_TAX, 0);
    }

    /// Moves the index from the EtherType to the IP header.
    fn keep_arp_and_read_ip_header(&mut self) {
        self.push(BPF_LD | BPF_H | BPF_IND, 0);
        self.return_if_equal(libc::ETH_P_ARP.cast_unsigned(), KEEP);
        self.branch(BPF_JEQ, libc::ETH_P_IP.cast_unsigned(), 1, 0);
        self.push(BPF_RET, DROP);
        self.advance_index(2);
        for (size, field, cell) in
            [(BPF_W, IP_SOURCE, SOURCE), (BPF_W, IP_DESTINATION, DESTINATION), (BPF_H, IP_ID, ID)]
        {
            self.push(BPF_LD | size | BPF_IND, field);
            self.push(BPF_ST, cell);
        }
    }

    fn look_up_rate(&mut self, rule: &Sampling) {
        const INSTRUCTIONS_PER_FLOW: usize = 10;
        for (index, flow) in rule.flows.iter().enumerate() {
            self.push(BPF_LD | BPF_MEM, SOURCE);
            self.branch(BPF_JEQ, flow.source.to_bits(), 0, 8);
            self.push(BPF_LD | BPF_MEM, DESTINATION);
            self.branch(BPF_JEQ, flow.destination.to_bits(), 0, 6);
            self.store_key(flow.key);
            self.push(BPF_LD | BPF_IMM, sampling::mask(flow.shift));
            // Over the remaining flows and the default.
            let remaining = rule.flows.len() - index - 1;
            self.push(BPF_JMP | BPF_JA, (remaining * INSTRUCTIONS_PER_FLOW + 5) as u32);
        }
        self.store_key(rule.key);
        self.push(BPF_LD | BPF_IMM, sampling::mask(rule.default_shift));
        self.return_if_equal(0, KEEP);
        self.push(BPF_ST, RATE_MASK);
    }

    /// Keeps the daemon's messages. Of other packets it stores a word that differs within a flow,
    /// since a sender may leave the IP ID at zero: TCP's or ICMP's sequence number, or the start
    /// of UDP's data. A checksum will not do, as hardware may fill it in after the capture.
    fn read_transport_header(&mut self) {
        self.push(BPF_LD | BPF_IMM, 0);
        self.push(BPF_ST, TRANSPORT_WORD);
        // Only a first fragment has the header.
        self.push(BPF_LD | BPF_H | BPF_IND, IP_FRAGMENT);
        self.branch(BPF_JSET, 0x1fff, 22, 0);
        self.push(BPF_LD | BPF_B | BPF_IND, IP_PROTOCOL);
        self.push(BPF_ST, PROTOCOL);
        self.push(BPF_LD | BPF_B | BPF_IND, 0);
        self.push(BPF_ALU | BPF_AND, 0x0f);
        self.push(BPF_ALU | BPF_LSH, 2);
        self.push(BPF_ALU | BPF_ADD | BPF_X, 0);
        self.push(BPF_MISC | BPF_TAX, 0);
        self.push(BPF_LD | BPF_MEM, PROTOCOL);
        self.branch(BPF_JEQ, libc::IPPROTO_UDP.cast_unsigned(), 0, 8);

        self.push(BPF_LD | BPF_W | BPF_IND, 0);
        for port in [PORT, ROUTED_PORT].map(u32::from) {
            self.return_if_equal(port << 16 | port, KEEP);
        }
        // To where UDP's data lies as the others' sequence number does.
        self.advance_index(4);

        // A load past the end would drop the packet.
        self.push(BPF_LD | BPF_W | BPF_LEN, 0);
        self.push(BPF_ALU | BPF_SUB | BPF_X, 0);
        self.branch(BPF_JGE, 8, 0, 2);
        self.push(BPF_LD | BPF_W | BPF_IND, 4);
        self.push(BPF_ST, TRANSPORT_WORD);
    }

    /// Leaves the hash of [`Sampling::keeps`] in the accumulator.
    fn hash(&mut self) {
        self.push(BPF_LD | BPF_MEM, KEY_LOW);
        for cell in [SOURCE, DESTINATION, ID, TRANSPORT_WORD, KEY_HIGH] {
            self.push(BPF_MISC | BPF_TAX, 0);
            self.push(BPF_LD | BPF_MEM, cell);
            self.push(BPF_ALU | BPF_XOR | BPF_X, 0);
            self.push(BPF_ALU | BPF_MUL, sampling::GOLDEN_RATIO);
            self.push(BPF_MISC | BPF_TAX, 0);
            self.push(BPF_ALU | BPF_RSH, sampling::FOLD);
            self.push(BPF_ALU | BPF_XOR | BPF_X, 0);
        }
    }

    fn store_key(&mut self, key: u64) {
        for (half, cell) in [(key as u32, KEY_LOW), ((key >> 32) as u32, KEY_HIGH)] {
            self.push(BPF_LD | BPF_IMM, half);
            self.push(BPF_ST, cell);
        }
    }

    fn advance_index(&mut self, bytes: u32) {
        self.push(BPF_MISC | BPF_TXA, 0);
        self.push(BPF_ALU | BPF_ADD, bytes);
        self.push(BPF_MISC | BPF_TAX, 0);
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

    fn return_if_set(&mut self, bits: u32, verdict: u32) {
        self.branch(BPF_JSET, bits, 0, 1);
        self.push(BPF_RET, verdict);
    }
}

#[cfg(test)]
mod tests;
