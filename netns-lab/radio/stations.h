// The station counters: a file that the channel writes and the stand-in for nl80211 reads. It has a
// row for each node, with an entry for each node.
#pragma once
#include <stdint.h>

struct station {
  uint32_t received;
  // Unicast frames that were acknowledged or given up on, and of those the ones given up on.
  uint32_t sent, failed;
  uint32_t retries;
  // Of the last frame received.
  int32_t signal_dbm;
};

// A node's MAC address is this, and then its number in two bytes.
static const uint8_t MAC_PREFIX[4] = {0x02, 0x77, 0, 0};
