// The channel's ends of the nodes' veth pairs, and the Ethernet frames that cross them.
#pragma once
#include "ns3/mac48-address.h"
#include "ns3/packet.h"
#include "stations.h"

#include <arpa/inet.h>
#include <cstring>
#include <linux/if_ether.h>
#include <linux/if_packet.h>
#include <net/if.h>
#include <sys/socket.h>

// ns-3 uses this name too.
#undef PACKET_OTHERHOST

using namespace ns3;
using Bytes = std::vector<uint8_t>;

inline int Checked(int result, const char* what) {
  if (result < 0) {
    perror(what);
    exit(1);
  }
  return result;
}

// ns-3 gives node N the address 00:00:00:00:00:N. This turns that into the kernel's, and back.
inline void Translate(uint8_t* mac) {
  static const uint8_t zeros[sizeof MAC_PREFIX] = {};
  if (!memcmp(mac, MAC_PREFIX, sizeof zeros)) {
    memcpy(mac, zeros, sizeof zeros);
  } else if (!memcmp(mac, zeros, sizeof zeros)) {
    memcpy(mac, MAC_PREFIX, sizeof zeros);
  }
}

inline Mac48Address ReadMac(const uint8_t* bytes) {
  uint8_t mac[ETH_ALEN];
  memcpy(mac, bytes, sizeof mac);
  Translate(mac);
  Mac48Address address;
  address.CopyFrom(mac);
  return address;
}

// From 0. Any other address gives a number that no node has.
inline unsigned NodeOf(Mac48Address address) {
  uint8_t mac[ETH_ALEN];
  address.CopyTo(mac);
  return mac[0] | mac[1] | mac[2] | mac[3] ? -1u : (mac[4] << 8 | mac[5]) - 1u;
}

inline void Append(Bytes& bytes, Mac48Address address) {
  uint8_t mac[ETH_ALEN];
  address.CopyTo(mac);
  Translate(mac);
  bytes.insert(bytes.end(), mac, mac + sizeof mac);
}

inline void Append(Bytes& bytes, Ptr<const Packet> packet) {
  size_t start = bytes.size();
  bytes.resize(start + packet->GetSize());
  packet->CopyData(bytes.data() + start, packet->GetSize());
}

inline Bytes Ethernet(Mac48Address to, Mac48Address from, uint16_t type, Ptr<const Packet> payload) {
  Bytes frame;
  Append(frame, to);
  Append(frame, from);
  frame.insert(frame.end(), {uint8_t(type >> 8), uint8_t(type)});
  Append(frame, payload);
  return frame;
}

// One socket for all interfaces of the namespace, each known by its index.
class Ports {
 public:
  Ports() : fd(Checked(socket(AF_PACKET, SOCK_RAW | SOCK_NONBLOCK, htons(ETH_P_ALL)), "packet socket")) {
    Set(SOL_SOCKET, SO_RCVBUFFORCE, 32 << 20);
    Set(SOL_SOCKET, SO_SNDBUFFORCE, 32 << 20);
    Set(SOL_PACKET, PACKET_IGNORE_OUTGOING, 1);
    // A new interface's queue drops everything for up to a second.
    Set(SOL_PACKET, PACKET_QDISC_BYPASS, 1);
  }

  void Send(int port, const Bytes& frame) const {
    sockaddr_ll address{};
    address.sll_family = AF_PACKET;
    address.sll_ifindex = port;
    // This fails while the node's interface is down, and then the frame is rightly lost.
    sendto(fd, frame.data(), frame.size(), 0, reinterpret_cast<sockaddr*>(&address), sizeof address);
  }

  // Calls `take(port, frame, size)` for each frame that waits.
  template <typename Take>
  void Drain(Take take) const {
    uint8_t frame[2048] = {};
    sockaddr_ll address{};
    socklen_t length = sizeof address;
    auto from = reinterpret_cast<sockaddr*>(&address);
    for (ssize_t size; (size = recvfrom(fd, frame, sizeof frame, 0, from, &length)) >= 0;) {
      if (size > ETH_HLEN) take(address.sll_ifindex, frame, size);
    }
  }

  const int fd;

 private:
  void Set(int level, int option, int value) {
    Checked(setsockopt(fd, level, option, &value, sizeof value), "packet socket option");
  }
};
