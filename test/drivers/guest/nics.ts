/** The guest's NICs. Each comes as a pair, `NAME-a` and `NAME-b`, cabled to each other and to nothing else. */
const VIRTIO = 'virtio-net-pci,disable-legacy=on,iommu_platform=on';
const TAP_QUEUES = 4;

/** QEMU gives virtio-net several queues only on a tap, so that pair's cable is a bridge. */
const MODELS = {
  virtio: { device: VIRTIO, tap: false },
  'virtio-mq': { device: `${VIRTIO},mq=on,vectors=${2 * TAP_QUEUES + 2}`, tap: true },
  igb: { device: 'igb', tap: false },
  e1000e: { device: 'e1000e', tap: false },
};

export const NIC_MODULES = ['virtio_net', 'igb', 'e1000e'];

/** Leaves out the models that QEMU does not have. */
export function planNics(hasDevice: (name: string) => boolean) {
  const ends = Object.entries(MODELS)
    .filter(([, { device }]) => hasDevice(device.split(',')[0]))
    .flatMap(([model, { device, tap }], cable) =>
      ['a', 'b'].map((end) => ({
        name: `${model}-${end}`,
        mac: `02:00:00:00:0${cable}:0${end}`,
        device,
        tap,
        cable,
      })),
    );
  const taps = ends.filter(({ tap }) => tap);
  return {
    qemuFlags: ends.flatMap(({ name, mac, device, tap, cable }, slot) => [
      // igb's virtual functions take a whole bus.
      ...['-device', `pcie-root-port,id=port${slot},chassis=${slot + 1}`],
      '-netdev',
      tap
        ? `tap,id=${name},ifname=${name},queues=${TAP_QUEUES},vnet_hdr=off,script=no,downscript=no`
        : `hubport,id=${name},hubid=${cable}`,
      '-device',
      `${device},bus=port${slot},netdev=${name},mac=${mac},romfile=`,
    ]),
    /** For QEMU's own network namespace. */
    cabling: [
      'sysctl -qew net.ipv6.conf.default.disable_ipv6=1',
      'ip link add cable up type bridge mcast_snooping 0',
      ...taps.flatMap(({ name }) => [
        `ip tuntap add ${name} mode tap multi_queue`,
        `ip link set ${name} master cable mtu 9216 txqueuelen 10000 up`,
      ]),
    ],
    /** For the guest's `nameif`. */
    macTable: ends.map(({ name, mac }) => `${name} ${mac}\n`).join(''),
  };
}
