// One node's radio as its kernel sees it: the queue, the frames received, the monitor interface
// and the station counters.
#pragma once
#include "ns3/fq-codel-queue-disc.h"
#include "ns3/txop.h"
#include "ns3/wifi-mac-queue.h"
#include "ns3/wifi-mac.h"
#include "ns3/wifi-net-device.h"
#include "ns3/wifi-phy.h"
#include "ports.h"

// The source that a frame claims, by its packet's ID, if that is not its sender's address. ns-3's
// MAC cannot forge one, so the receivers put it in.
inline std::unordered_map<uint64_t, Mac48Address> forged_sources;

inline Mac48Address ClaimedSource(Ptr<const Packet> packet, Mac48Address sender) {
  auto forged = forged_sources.find(packet->GetUid());
  return forged == forged_sources.end() ? sender : forged->second;
}

// An Ethernet frame in a queue, in a flow of its type, addresses and ports.
class QueuedFrame : public QueueDiscItem {
 public:
  QueuedFrame(const uint8_t* frame, size_t size)
      : QueueDiscItem(Create<Packet>(frame + ETH_HLEN, size - ETH_HLEN), ReadMac(frame), frame[12] << 8 | frame[13]) {
    auto text = reinterpret_cast<const char*>(frame);
    bool has_ports = GetProtocol() == ETH_P_IP && (frame[23] == IPPROTO_TCP || frame[23] == IPPROTO_UDP);
    flow_ = Hash32(text, ETH_HLEN) ^ (has_ports ? Hash32(text + 26, 12) : 0);
    is_from_udp_socket_ = has_ports && frame[23] == IPPROTO_UDP && frame[22] == DEFAULT_TTL;
    if (is_from_udp_socket_) unsent_[flow_]++;
  }
  ~QueuedFrame() override {
    if (is_from_udp_socket_ && !--unsent_[flow_]) unsent_.erase(flow_);
  }

  // On a real radio a datagram counts against its socket until it has left, and a full socket refuses
  // more. A veth frees it at once, so an overloaded sender would build a queue of many seconds.
  bool OverfillsItsSocket() const { return is_from_udp_socket_ && unsent_[flow_] > DATAGRAMS_IN_A_SOCKET; }

  void AddHeader() override {}
  bool Mark() override { return false; }
  uint32_t Hash(uint32_t) const override { return flow_; }

 private:
  // Linux's default send buffer holds about this many of 512 bytes.
  static constexpr unsigned DATAGRAMS_IN_A_SOCKET = 160, DEFAULT_TTL = 64;
  static inline std::unordered_map<uint32_t, unsigned> unsent_;
  uint32_t flow_;
  bool is_from_udp_socket_;
};

class Radio {
 public:
  // `monitor` is 0 for a radio without one. `stations` has an entry for each of `nodes`.
  Radio(Ptr<WifiNetDevice> device, const Ports& ports, int port, int monitor, bool is_promiscuous, station* stations,
        unsigned nodes)
      : device_(device), ports_(ports), port_(port), monitor_(monitor), is_promiscuous_(is_promiscuous),
        stations_(stations), nodes_(nodes) {
    auto mac = device->GetMac();
    // As in mac80211: fq_codel, in front of a few frames in the hardware.
    hardware_ = mac->GetTxop()->GetWifiMacQueue();
    hardware_->SetMaxDelay(Seconds(10));
    queue_ = CreateObjectWithAttributes<FqCoDelQueueDisc>("Target", StringValue("20ms"));
    queue_->SetQuantum(300);
    queue_->Initialize();
    device->SetPromiscReceiveCallback(MakeCallback(&Radio::Receive, this));
    if (monitor) device->GetPhy()->TraceConnectWithoutContext("MonitorSnifferRx", MakeCallback(&Radio::Overhear, this));
  }

  void Enqueue(const uint8_t* frame, size_t size) {
    auto item = Create<QueuedFrame>(frame, size);
    if (item->OverfillsItsSocket()) return;
    Mac48Address source = ReadMac(frame + ETH_ALEN);
    if (source != device_->GetMac()->GetAddress()) forged_sources[item->GetPacket()->GetUid()] = source;
    queue_->Enqueue(item);
  }

  void FillHardware() {
    while (queue_->GetNPackets() && hardware_->GetNPackets() < FRAMES_IN_HARDWARE) {
      if (auto item = queue_->Dequeue()) device_->Send(item->GetPacket(), item->GetAddress(), item->GetProtocol());
    }
  }

  // A unicast frame was acknowledged, or has failed after all retries.
  void ReportStatus(Ptr<const WifiMpdu> mpdu, bool has_failed, unsigned retries) {
    if (!monitor_) return;
    if (unsigned peer = NodeOf(mpdu->GetHeader().GetAddr1()); peer < nodes_) {
      stations_[peer].sent++;
      stations_[peer].failed += has_failed;
      stations_[peer].retries += retries;
    }
    // Radiotap's TX flags and data retries.
    ToMonitor({0, 0, 11, 0, 0, 0x80, 0x02, 0, has_failed, 0, uint8_t(retries)}, mpdu->GetHeader(), mpdu->GetPacket());
  }

 private:
  static constexpr unsigned FRAMES_IN_HARDWARE = 4, FCS = 4;

  bool Receive(Ptr<NetDevice>, Ptr<const Packet> packet, uint16_t type, const Address& from, const Address& to,
               NetDevice::PacketType kind) {
    if (kind == NetDevice::PACKET_OTHERHOST && !is_promiscuous_) return true;
    Mac48Address source = ClaimedSource(packet, Mac48Address::ConvertFrom(from));
    ports_.Send(port_, Ethernet(Mac48Address::ConvertFrom(to), source, type, packet));
    return true;
  }

  // As on mac80211, the monitor shows every data frame that was received, retries too.
  void Overhear(Ptr<const Packet> frame, uint16_t, WifiTxVector vector, MpduInfo, SignalNoiseDbm strength, uint16_t) {
    auto body = frame->Copy();
    WifiMacHeader header;
    body->RemoveHeader(header);
    if (!header.IsData()) return;
    body->RemoveAtEnd(FCS);
    int8_t signal = lround(strength.signal);
    if (unsigned peer = NodeOf(ClaimedSource(body, header.GetAddr2())); peer < nodes_) {
      stations_[peer].signal_dbm = signal;
      stations_[peer].received++;
    }
    // Radiotap's flags, rate and signal.
    uint8_t rate = vector.GetMode().GetDataRate(vector) / 500'000;
    ToMonitor({0, 0, 11, 0, 0x26, 0, 0, 0, 0, rate, uint8_t(signal)}, header, body);
  }

  // `frame` starts as a radiotap header, and `body` with LLC/SNAP.
  void ToMonitor(Bytes frame, const WifiMacHeader& header, Ptr<const Packet> body) {
    frame.insert(frame.end(), {/* data */ 8, uint8_t(header.IsRetry() ? 8 : 0), 0, 0});
    Append(frame, header.GetAddr1());
    Append(frame, ClaimedSource(body, header.GetAddr2()));
    uint16_t sequence = header.GetSequenceControl();
    frame.insert(frame.end(), {/* BSSID */ 2, 0, 0, 0, 0, 0, uint8_t(sequence), uint8_t(sequence >> 8)});
    Append(frame, body);
    ports_.Send(monitor_, frame);
  }

  Ptr<WifiNetDevice> device_;
  const Ports& ports_;
  int port_, monitor_;
  bool is_promiscuous_;
  station* stations_;
  unsigned nodes_;
  Ptr<WifiMacQueue> hardware_;
  Ptr<FqCoDelQueueDisc> queue_;
};
