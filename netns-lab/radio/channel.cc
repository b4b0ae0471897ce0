// An 802.11 channel for real nodes. The lab builds this file when a scenario first needs it, and
// runs it in the namespace where node N's veth ends as `nodeN`, and its monitor's as `monitorN`.
//
// Standard input is a series of matrices of `Signal`; its end stops the channel. Standard output is
// a series of `Record`, of which the first says that the channel is ready.

#include "aodv.h"
#include "lock_step.h"
#include "medium.h"
#include "ns3/llc-snap-header.h"
#include "ns3/wifi-psdu.h"
#include "radio.h"

#include <chrono>
#include <fcntl.h>
#include <optional>
#include <poll.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <thread>
#include <unistd.h>

namespace {

using Clock = std::chrono::steady_clock;
constexpr int64_t TICK_US = 1000, TICKS_A_FLUSH = 5, LAG_WORTH_TELLING_US = 2000;

// It is followed by an Ethernet frame of `length` bytes, which held the air for `microseconds` in
// all. With no frame it stands for a tick, which came that much too late. In real time only
// late ones are told.
struct Record {
  uint64_t unix_time_ns;
  uint32_t microseconds, length;
};

// The frame that a node is trying to get across.
struct Transmission {
  uint64_t packet_id = 0, unix_time_ns = 0;
  Bytes frame;
  Time airtime;
  unsigned retries = 0;
};

struct Host {
  // One of the two.
  std::unique_ptr<Radio> radio;
  std::unique_ptr<AodvRouter> aodv;
  Transmission current;
};

std::vector<Host> hosts;
std::unordered_map<int, unsigned> node_of_port;
Ptr<Medium> medium;
Ports ports;
Clock::time_point start;
uint64_t start_unix_ns;
// Absent in real time.
std::optional<LockStep> lock_step;

uint64_t UnixTimeNs() { return start_unix_ns + Simulator::Now().GetNanoSeconds(); }

void Tell(uint64_t unix_time_ns, int64_t microseconds, const Bytes& frame) {
  Record record{unix_time_ns, uint32_t(microseconds), uint32_t(frame.size())};
  fwrite(&record, sizeof record, 1, stdout);
  fwrite(frame.data(), 1, frame.size(), stdout);
}

void Conclude(Transmission& done) {
  if (!done.frame.empty()) Tell(done.unix_time_ns, done.airtime.GetMicroSeconds(), done.frame);
  done = {};
}

// A frame's airtime includes its retries and their ACKs.
void Transmit(unsigned node, WifiConstPsduMap psdus, WifiTxVector vector, double) {
  Time airtime = WifiPhy::CalculateTxDuration(psdus, vector, WIFI_PHY_BAND_2_4GHZ);
  const WifiMacHeader& header = psdus.begin()->second->GetHeader(0);
  if (!header.IsData()) {
    if (unsigned sender = NodeOf(header.GetAddr1()); sender < hosts.size()) hosts[sender].current.airtime += airtime;
    return;
  }
  auto payload = psdus.begin()->second->GetPayload(0)->Copy();
  Transmission& current = hosts[node].current;
  if (header.IsRetry() && current.packet_id == payload->GetUid()) {
    current.retries++;
  } else {
    Conclude(current);
    LlcSnapHeader snap;
    payload->RemoveHeader(snap);
    current.packet_id = payload->GetUid();
    current.unix_time_ns = UnixTimeNs();
    current.frame = Ethernet(header.GetAddr1(), ClaimedSource(payload, header.GetAddr2()), snap.GetType(), payload);
    if (hosts[node].aodv) AodvRouter::Restore(current.frame);
  }
  current.airtime += airtime;
  if (header.GetAddr1().IsGroup()) Conclude(current);
}

void Finish(unsigned node, bool has_failed, Ptr<const WifiMpdu> mpdu) {
  Host& host = hosts[node];
  if (host.radio) host.radio->ReportStatus(mpdu, has_failed, host.current.retries);
  Conclude(host.current);
}

void Drop(unsigned node, WifiMacDropReason reason, Ptr<const WifiMpdu> mpdu) {
  if (reason == WIFI_MAC_DROP_REACHED_RETRY_LIMIT) Finish(node, true, mpdu);
}

// Never waits for the rest of a matrix.
void ReadSignals() {
  static std::vector<Signal> signals(hosts.size() * hosts.size());
  static size_t filled;
  size_t size = signals.size() * sizeof(Signal);
  ssize_t got = read(STDIN_FILENO, reinterpret_cast<char*>(signals.data()) + filled, size - filled);
  if (got <= 0) _exit(0);
  filled = (filled + got) % size;
  if (!filled) medium->SetSignals(signals);
}

void TakeFrame(int port, const uint8_t* frame, size_t size) {
  auto node = node_of_port.find(port);
  if (node == node_of_port.end()) return;
  Host& host = hosts[node->second];
  host.radio ? host.radio->Enqueue(frame, size) : host.aodv->Send(frame, size);
}

// Unlike RealtimeSimulatorImpl this needs no threads and never spins.
void FollowWallClock() {
  int64_t now_us = Simulator::Now().GetMicroSeconds();
  auto due = start + std::chrono::microseconds(now_us);
  std::this_thread::sleep_until(due);
  double lag_us = std::chrono::duration<double, std::micro>(Clock::now() - due).count();
  if (lag_us > LAG_WORTH_TELLING_US) Tell(UnixTimeNs(), std::min(lag_us, 4e9), {});
  if (now_us / TICK_US % TICKS_A_FLUSH == 0) fflush(stdout);
}

void Tick() {
  if (lock_step) {
    lock_step->AdvanceTo(Simulator::Now().GetNanoSeconds());
    Tell(UnixTimeNs(), 0, {});
    fflush(stdout);
  } else {
    FollowWallClock();
  }
  pollfd inputs[] = {{STDIN_FILENO, POLLIN, 0}, {ports.fd, POLLIN, 0}};
  poll(inputs, 2, 0);
  if (inputs[0].revents) ReadSignals();
  if (inputs[1].revents) ports.Drain(TakeFrame);
  for (Host& host : hosts) {
    if (host.radio) host.radio->FillHardware();
  }
  Simulator::Schedule(MicroSeconds(TICK_US), &Tick);
}

template <typename T>
T* MapFile(const std::string& path, size_t count) {
  size_t size = sizeof(T) * count;
  int file = Checked(open(path.c_str(), O_RDWR | O_CREAT, 0644), path.c_str());
  Checked(ftruncate(file, size), path.c_str());
  void* memory = mmap(nullptr, size, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
  Checked(memory == MAP_FAILED ? -1 : 0, path.c_str());
  return static_cast<T*>(memory);
}

}  // namespace

int main(int argc, char** argv) {
  std::string standard, promiscuous, stations_file, clock_file, aodv_prefix;
  double fading = 0, busy_dbm = -82, time_scale = 1;
  int core = 0;
  CommandLine line;
  line.AddValue("standard", "802.11b: 2 Mbit/s; 802.11g: Minstrel. Both broadcast at 1 Mbit/s", standard);
  line.AddValue("promiscuous", "a digit for each node: 1 if its own interface overhears", promiscuous);
  line.AddValue("fading", "Nakagami's m, drawn for each frame; 0 is none", fading);
  line.AddValue("busy", "the signal, in dBm, at which a radio holds back", busy_dbm);
  line.AddValue("stations", "the file for the station counters", stations_file);
  line.AddValue("aodv", "route this prefix with ns-3's AODV", aodv_prefix);
  line.AddValue("clock", "run in lock-step, with this file as the routers' clock", clock_file);
  line.AddValue("core", "in lock-step, the core that all must share", core);
  line.AddValue("time-scale", "in lock-step, the least time that a simulated second takes", time_scale);
  line.Parse(argc, argv);

  unsigned nodes = promiscuous.size();
  medium = Create<Medium>(nodes, standard, fading, busy_dbm);
  medium->SetSignals(std::vector<Signal>(nodes * nodes, {-1000, 0}));
  if (!aodv_prefix.empty()) AodvRouter::InstallAll(medium->devices, aodv_prefix);
  station* stations = MapFile<station>(stations_file, nodes * nodes);
  hosts.resize(nodes);
  for (unsigned node = 0; node < nodes; node++) {
    auto index = [&](const char* name) -> int { return if_nametoindex((name + std::to_string(node)).c_str()); };
    int port = Checked(index("node") ? index("node") : -1, "a node's port");
    node_of_port[port] = node;
    auto device = medium->Device(node);
    if (aodv_prefix.empty()) {
      hosts[node].radio = std::make_unique<Radio>(device, ports, port, index("monitor"), promiscuous[node] == '1',
                                                  stations + node * nodes, nodes);
    } else {
      hosts[node].aodv = std::make_unique<AodvRouter>(device, ports, port);
    }
    device->GetPhy()->TraceConnectWithoutContext("PhyTxPsduBegin", MakeBoundCallback(&Transmit, node));
    device->GetMac()->TraceConnectWithoutContext("AckedMpdu", MakeBoundCallback(&Finish, node, false));
    device->GetMac()->TraceConnectWithoutContext("DroppedMpdu", MakeBoundCallback(&Drop, node));
  }
  if (clock_file.empty()) {
    // The air does not wait for a core. Without the right to say so, any lag is still reported.
    setpriority(PRIO_PROCESS, 0, -10);
  } else {
    lock_step.emplace(MapFile<shared_clock>(clock_file, 1), core, time_scale);
  }
  Simulator::ScheduleNow([] {
    start_unix_ns = std::chrono::nanoseconds(std::chrono::system_clock::now().time_since_epoch()).count();
    Tell(start_unix_ns, 0, {});
    start = Clock::now();
    Tick();
  });
  Simulator::Run();
}
