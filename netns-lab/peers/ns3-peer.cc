// One real-time node of ns-3's AODV, with its default settings, on an existing interface that has
// no kernel address. The lab builds this file when a scenario first needs it.
//
// usage: ns3-peer INTERFACE ADDRESS/LENGTH [send PORT DESTINATION | receive PORT]...
//
// `send` takes datagrams from 127.0.0.1:PORT and sends them through ns-3 to DESTINATION:PORT.
// `receive` hands those that ns-3 gets on PORT to 127.0.0.1:PORT. So the lab measures a flow in
// the same way whichever implementation is at its ends.

#include "ns3/aodv-helper.h"
#include "ns3/core-module.h"
#include "ns3/fd-net-device.h"
#include "ns3/internet-module.h"

#include <arpa/inet.h>
#include <linux/if_ether.h>
#include <linux/if_packet.h>
#include <net/if.h>
#include <sys/ioctl.h>
#include <sys/socket.h>

using namespace ns3;

namespace {

uint8_t buffer[65536];

int Checked(int result, const char* what) {
  if (result < 0) {
    perror(what);
    exit(1);
  }
  return result;
}

[[noreturn]] void Usage() {
  fputs("usage: ns3-peer INTERFACE ADDRESS/LENGTH [send PORT DESTINATION | receive PORT]...\n",
        stderr);
  exit(2);
}

// `attach` is bind or connect.
int LoopbackSocket(uint16_t port, int (*attach)(int, const sockaddr*, socklen_t)) {
  sockaddr_in address{};
  address.sin_family = AF_INET;
  address.sin_port = htons(port);
  address.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
  int fd = Checked(socket(AF_INET, SOCK_DGRAM | SOCK_NONBLOCK, 0), "socket");
  Checked(attach(fd, reinterpret_cast<sockaddr*>(&address), sizeof address), "127.0.0.1");
  return fd;
}

void Send(int fd, Ptr<Socket> socket, InetSocketAddress destination) {
  for (ssize_t length; (length = recv(fd, buffer, sizeof buffer, 0)) >= 0;) {
    socket->SendTo(buffer, length, 0, destination);
  }
  Simulator::Schedule(MilliSeconds(2), &Send, fd, socket, destination);
}

void Receive(int fd, Ptr<Socket> socket) {
  while (Ptr<Packet> packet = socket->Recv()) {
    send(fd, buffer, packet->CopyData(buffer, sizeof buffer), 0);
  }
}

Ptr<FdNetDevice> OpenDevice(const char* interface) {
  int fd = Checked(socket(AF_PACKET, SOCK_RAW, 0), "socket");
  ifreq request{};
  strncpy(request.ifr_name, interface, IFNAMSIZ - 1);
  Checked(ioctl(fd, SIOCGIFHWADDR, &request), interface);
  sockaddr_ll link{};
  link.sll_family = AF_PACKET;
  link.sll_protocol = htons(ETH_P_ALL);
  link.sll_ifindex = if_nametoindex(interface);
  Checked(bind(fd, reinterpret_cast<sockaddr*>(&link), sizeof link), interface);

  Mac48Address mac;
  mac.CopyFrom(reinterpret_cast<uint8_t*>(request.ifr_hwaddr.sa_data));
  auto device = CreateObject<FdNetDevice>();
  device->SetAddress(mac);
  device->SetFileDescriptor(fd);
  return device;
}

}  // namespace

int main(int argc, char** argv) {
  char* slash = argc >= 3 ? strchr(argv[2], '/') : nullptr;
  if (!slash) Usage();
  Ipv4Mask mask(slash);
  *slash = 0;
  Ipv4Address address(argv[2]);

  GlobalValue::Bind("SimulatorImplementationType", StringValue("ns3::RealtimeSimulatorImpl"));
  GlobalValue::Bind("ChecksumEnabled", BooleanValue(true));
  // Otherwise every peer would draw the same jitter.
  RngSeedManager::SetRun(address.Get());

  auto node = CreateObject<Node>();
  auto device = OpenDevice(argv[1]);
  node->AddDevice(device);
  InternetStackHelper stack;
  stack.SetIpv6StackInstall(false);
  stack.SetRoutingHelper(AodvHelper());
  stack.Install(node);
  auto ip = node->GetObject<Ipv4>();
  uint32_t interface = ip->AddInterface(device);
  ip->AddAddress(interface, Ipv4InterfaceAddress(address, mask));
  ip->SetUp(interface);

  for (int next = 3; next < argc;) {
    std::string direction = argv[next++];
    if (next == argc) Usage();
    uint16_t port = atoi(argv[next++]);
    auto socket = Socket::CreateSocket(node, UdpSocketFactory::GetTypeId());
    socket->Bind(InetSocketAddress(Ipv4Address::GetAny(), port));
    if (direction == "receive") {
      socket->SetRecvCallback(MakeBoundCallback(&Receive, LoopbackSocket(port, connect)));
    } else if (direction == "send" && next < argc) {
      InetSocketAddress destination(Ipv4Address(argv[next++]), port);
      Simulator::ScheduleWithContext(node->GetId(), Seconds(0), &Send, LoopbackSocket(port, bind),
                                     socket, destination);
    } else {
      Usage();
    }
  }

  Simulator::Schedule(MilliSeconds(1), [] { std::cout << "ready" << std::endl; });
  Simulator::Run();
}
