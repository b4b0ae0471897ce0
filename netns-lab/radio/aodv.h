// ns-3's own AODV, with its defaults and its feedback from the MAC, as the router of every node.
// It carries the IPv4 packets of the nodes' kernels, so the lab measures it like any other router.
#pragma once
#include "ns3/aodv-helper.h"
#include "ns3/internet-stack-helper.h"
#include "ns3/ipv4-address-helper.h"
#include "ns3/ipv4-l3-protocol.h"
#include "ns3/ipv4-route.h"
#include "ports.h"

// Set in the protocol number of a carried packet, so that ns-3's own UDP and TCP leave it alone.
constexpr uint8_t CARRIED = 0x80;

class AodvRouter {
 public:
  // `prefix` is like 10.77.0.0/24.
  static void InstallAll(const NetDeviceContainer& devices, const std::string& prefix) {
    InternetStackHelper stack;
    stack.SetIpv6StackInstall(false);
    stack.SetRoutingHelper(AodvHelper());
    stack.InstallAll();
    size_t slash = prefix.find('/');
    Ipv4AddressHelper(prefix.substr(0, slash).c_str(), prefix.substr(slash).c_str()).Assign(devices);
  }

  AodvRouter(Ptr<NetDevice> device, const Ports& ports, int port)
      : ip_(device->GetNode()->GetObject<Ipv4L3Protocol>()), mac_(Mac48Address::ConvertFrom(device->GetAddress())),
        ports_(ports), port_(port) {
    ip_->TraceConnectWithoutContext("LocalDeliver", MakeCallback(&AodvRouter::Deliver, this));
  }

  void Send(const uint8_t* frame, size_t size) {
    if ((frame[12] << 8 | frame[13]) != ETH_P_IP || frame[0] & 1) return;
    auto packet = Create<Packet>(frame + ETH_HLEN, size - ETH_HLEN);
    Ipv4Header header;
    packet->RemoveHeader(header);
    Socket::SocketErrno error;
    if (auto route = ip_->GetRoutingProtocol()->RouteOutput(packet, header, nullptr, error)) {
      ip_->Send(packet, header.GetSource(), header.GetDestination(), header.GetProtocol() | CARRIED, route);
    }
  }

  // Gives a frame from the air the protocol number that its kernel wrote.
  static void Restore(Bytes& frame) {
    if (frame.size() > 23 && (frame[12] << 8 | frame[13]) == ETH_P_IP) frame[23] &= ~CARRIED;
  }

 private:
  void Deliver(const Ipv4Header& arrived, Ptr<const Packet> payload, uint32_t) {
    if (!(arrived.GetProtocol() & CARRIED)) return;
    Ipv4Header header = arrived;
    header.SetProtocol(arrived.GetProtocol() & ~CARRIED);
    header.EnableChecksum();
    auto packet = payload->Copy();
    packet->AddHeader(header);
    ports_.Send(port_, Ethernet(mac_, mac_, ETH_P_IP, packet));
  }

  Ptr<Ipv4L3Protocol> ip_;
  Mac48Address mac_;
  const Ports& ports_;
  int port_;
};
