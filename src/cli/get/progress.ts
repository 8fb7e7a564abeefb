/** The progress bar of `get`, which is loaded only on a terminal. */
import { SingleBar } from 'cli-progress';
import type { Download } from './download.ts';

const REDRAW_MS = 100;
const UNITS = ['B', 'KiB', 'MiB', 'GiB', 'TiB'];

function formatBytes(bytes: number): string {
  const unit = Math.min(Math.floor(Math.log2(bytes || 1) / 10), UNITS.length - 1);
  return `${(bytes / 1024 ** unit).toFixed(unit === 0 ? 0 : 1)} ${UNITS[unit]}`;
}

/** Draws a bar on stderr until the returned function is called. It polls, so a packet costs nothing more. */
export function showProgress(download: Download): () => void {
  const { expectedBytes } = download;
  const format = expectedBytes
    ? `{bar} {percentage}%  {size} of ${formatBytes(expectedBytes)}  {rate} Mbit/s  {eta_formatted} left`
    : '{size}  {rate} Mbit/s';
  const bar = new SingleBar({
    format,
    barsize: 20,
    barCompleteChar: '█',
    barIncompleteChar: '░',
    linewrap: true,
  });
  const startedAt = performance.now();
  const figures = (): object => ({
    size: formatBytes(download.bytes),
    rate: ((download.bytes * 8) / 1000 / Math.max(performance.now() - startedAt, 1)).toFixed(0),
  });
  const update = (): void => bar.update(download.bytes, figures());

  bar.start(expectedBytes ?? 0, 0, figures());
  const timer = setInterval(update, REDRAW_MS).unref();
  return () => {
    clearInterval(timer);
    update();
    bar.stop();
  };
}
