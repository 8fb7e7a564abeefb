/** Node's own dgram, even in a program whose bundler or loader puts ringstack/dgram in its place. */
export const { createSocket: createNodeSocket, Socket: NodeSocket } = process.getBuiltinModule('node:dgram');
