import { SingleBar } from 'cli-progress';

const REDRAW_MS = 100;
const UNITS = ['B', 'KiB', 'MiB', 'GiB', 'TiB'];

/** What a download has got, and expects if the server said. */
export interface Progress {
  readonly bytes: number;
  readonly expectedBytes: number | undefined;
}

export function formatBytes(bytes: number): string {
  const unit = Math.min(Math.floor(Math.log2(bytes || 1) / 10), UNITS.length - 1);
  return `${(bytes / 1024 ** unit).toFixed(unit === 0 ? 0 : 1)} ${UNITS[unit]}`;
}

/** Draws a bar on stderr until the returned function is called. It polls, so a packet costs nothing more. */
export function showProgress(progress: Progress): () => void {
  const { expectedBytes } = progress;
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
    size: formatBytes(progress.bytes),
    rate: ((progress.bytes * 8) / 1000 / Math.max(performance.now() - startedAt, 1)).toFixed(0),
  });
  const update = (): void => bar.update(progress.bytes, figures());

  bar.start(expectedBytes ?? 0, 0, figures());
  const timer = setInterval(update, REDRAW_MS).unref();
  return () => {
    clearInterval(timer);
    update();
    bar.stop();
  };
}
