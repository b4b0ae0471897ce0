// Preloaded into aodvd, this stands in for nl80211, so that the daemon's Wi-Fi code runs. wlan0 is
// an IBSS radio. If `mon0` exists, that is its monitor, and its station counters are row $LAB_NODE
// of $LAB_NODES in the file $LAB_STATIONS.
//
// A generic netlink socket is one end of a socket pair, and a thread of its own answers at the other.
#define _GNU_SOURCE
#include "stations.h"

#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <net/if.h>
#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include <linux/genetlink.h>
#include <linux/nl80211.h>

enum { FAMILY = 99, BODY = NLMSG_HDRLEN + GENL_HDRLEN, LONGEST_MESSAGE = 256, MOST_NODES = 1023 };

// The messages that answer one request.
struct answer {
  int socket;
  const struct nlmsghdr* request;
  char *message, *end;
  _Alignas(8) char bytes[8192];
};

// The tools that an attacker runs need the real kernel.
__attribute__((constructor)) static void start(void) { unsetenv("LD_PRELOAD"); }

static void flush(struct answer* answer) {
  send(answer->socket, answer->bytes, answer->end - answer->bytes, MSG_NOSIGNAL);
  answer->end = answer->bytes;
}

static void begin(struct answer* answer, int type) {
  if (answer->end + LONGEST_MESSAGE > answer->bytes + sizeof answer->bytes) flush(answer);
  answer->message = memset(answer->end, 0, LONGEST_MESSAGE);
  *(struct nlmsghdr*)answer->message = (struct nlmsghdr){BODY, type, 0, answer->request->nlmsg_seq, 0};
  answer->end += BODY;
}

// Returns the attribute, so that others can be nested in it.
static struct nlattr* put(struct answer* answer, int kind, const void* value, int size) {
  struct nlattr* attribute = (struct nlattr*)answer->end;
  *attribute = (struct nlattr){NLA_HDRLEN + size, kind};
  memcpy(attribute + 1, value, size);
  answer->end += NLA_HDRLEN + NLA_ALIGN(size);
  ((struct nlmsghdr*)answer->message)->nlmsg_len = answer->end - answer->message;
  return attribute;
}

static void put_number(struct answer* answer, int kind, uint32_t value) { put(answer, kind, &value, sizeof value); }

static void end_nest(struct answer* answer, struct nlattr* nest) { nest->nla_len = answer->end - (char*)nest; }

// The value of the request's attribute, or zeros.
static const void* find(const struct nlmsghdr* request, int kind) {
  static const uint32_t nothing;
  const char* end = (const char*)request + request->nlmsg_len;
  for (const char* at = (const char*)request + BODY; at + NLA_HDRLEN <= end;) {
    const struct nlattr* attribute = (const struct nlattr*)at;
    if (attribute->nla_len < NLA_HDRLEN) break;
    if ((attribute->nla_type & NLA_TYPE_MASK) == kind) return attribute + 1;
    at += NLA_ALIGN(attribute->nla_len);
  }
  return &nothing;
}

static int list_stations(struct answer* answer) {
  struct station stations[MOST_NODES];
  int nodes = atoi(getenv("LAB_NODES")), file = open(getenv("LAB_STATIONS"), O_RDONLY | O_CLOEXEC);
  if (file < 0) return EIO;
  ssize_t size = nodes * sizeof *stations, got = pread(file, stations, size, atoi(getenv("LAB_NODE")) * size);
  close(file);
  if (got != size) return EIO;
  for (int number = 1; number <= nodes; number++) {
    struct station station = stations[number - 1];
    if (!station.received && !station.sent) continue;
    uint8_t mac[6] = {[4] = number >> 8, number};
    memcpy(mac, MAC_PREFIX, sizeof MAC_PREFIX);
    begin(answer, FAMILY);
    put(answer, NL80211_ATTR_MAC, mac, sizeof mac);
    struct nlattr* counters = put(answer, NL80211_ATTR_STA_INFO, "", 0);
    if (station.received) put(answer, NL80211_STA_INFO_SIGNAL, &(int8_t){station.signal_dbm}, 1);
    put_number(answer, NL80211_STA_INFO_RX_PACKETS, station.received);
    put_number(answer, NL80211_STA_INFO_TX_PACKETS, station.sent);
    put_number(answer, NL80211_STA_INFO_TX_RETRIES, station.retries);
    put_number(answer, NL80211_STA_INFO_TX_FAILED, station.failed);
    end_nest(answer, counters);
  }
  return 0;
}

// Returns an error number, or 0.
static int carry_out(struct answer* answer, uint32_t radio, uint32_t monitor) {
  const struct nlmsghdr* request = answer->request;
  int command = ((const struct genlmsghdr*)NLMSG_DATA(request))->cmd;
  if (request->nlmsg_type == GENL_ID_CTRL) {
    if (command != CTRL_CMD_GETFAMILY) return EOPNOTSUPP;
    if (strcmp(find(request, CTRL_ATTR_FAMILY_NAME), NL80211_GENL_NAME)) return ENOENT;
    begin(answer, GENL_ID_CTRL);
    put(answer, CTRL_ATTR_FAMILY_ID, &(uint16_t){FAMILY}, 2);
    return 0;
  }
  uint32_t interface = *(const uint32_t*)find(request, NL80211_ATTR_IFINDEX);
  if (interface && interface != radio && interface != monitor) return ENODEV;
  switch (command) {
    case NL80211_CMD_GET_INTERFACE:
      begin(answer, FAMILY);
      put_number(answer, NL80211_ATTR_WIPHY, 0);
      put_number(answer, NL80211_ATTR_IFTYPE, interface == radio ? NL80211_IFTYPE_ADHOC : NL80211_IFTYPE_MONITOR);
      put_number(answer, NL80211_ATTR_WIPHY_FREQ, 2412);
      put(answer, NL80211_ATTR_SSID, "lab", 3);
      return 0;
    case NL80211_CMD_GET_WIPHY: {
      begin(answer, FAMILY);
      struct nlattr* modes = put(answer, NL80211_ATTR_SUPPORTED_IFTYPES, "", 0);
      put(answer, NL80211_IFTYPE_ADHOC, "", 0);
      if (monitor) put(answer, NL80211_IFTYPE_MONITOR, "", 0);
      end_nest(answer, modes);
      return 0;
    }
    case NL80211_CMD_NEW_INTERFACE:
      if (!monitor) return EOPNOTSUPP;
      begin(answer, FAMILY);
      put_number(answer, NL80211_ATTR_IFINDEX, monitor);
      return 0;
    case NL80211_CMD_DEL_INTERFACE:
      return 0;
    case NL80211_CMD_GET_STATION:
      return monitor ? list_stations(answer) : 0;
    default:
      return EOPNOTSUPP;
  }
}

static void* serve(void* socket) {
  _Alignas(8) char request[4096] = {0};
  struct answer answer = {.socket = (intptr_t)socket, .request = (struct nlmsghdr*)request};
  uint32_t radio = if_nametoindex("wlan0"), monitor = if_nametoindex("mon0");
  answer.end = answer.bytes;
  for (ssize_t size; (size = recv(answer.socket, request, sizeof request - 4, 0)) > 0;) {
    int is_whole = size >= BODY && answer.request->nlmsg_len <= size;
    int error = -(is_whole ? carry_out(&answer, radio, monitor) : EINVAL);
    int is_dump = (answer.request->nlmsg_flags & NLM_F_DUMP) == NLM_F_DUMP;
    begin(&answer, is_dump && !error ? NLMSG_DONE : NLMSG_ERROR);
    memcpy(answer.message + NLMSG_HDRLEN, &error, sizeof error);
    flush(&answer);
  }
  close(answer.socket);
  return NULL;
}

int socket(int domain, int type, int protocol) {
  if (domain != AF_NETLINK || protocol != NETLINK_GENERIC) {
    int (*real_socket)(int, int, int) = dlsym(RTLD_NEXT, "socket");
    return real_socket(domain, type, protocol);
  }
  int pair[2];
  if (socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, pair)) return -1;
  if (type & SOCK_NONBLOCK) fcntl(pair[0], F_SETFL, O_NONBLOCK);
  // The thread inherits the mask, and so leaves signals to the daemon.
  sigset_t all, before;
  sigfillset(&all);
  pthread_sigmask(SIG_SETMASK, &all, &before);
  pthread_t thread;
  int error = pthread_create(&thread, NULL, serve, (void*)(intptr_t)pair[1]);
  pthread_sigmask(SIG_SETMASK, &before, NULL);
  if (error) {
    close(pair[0]);
    close(pair[1]);
    errno = error;
    return -1;
  }
  pthread_detach(thread);
  return pair[0];
}
