/* The CJS log-likelihood and its gradient, one animal at a time, on one core.
 *
 * logit survival[t] = beta[0] + beta[t] (for t > 0) + beta[intervals] * mass
 * logit detection   = beta[intervals + 1] + beta[intervals + 2] * male
 *
 * It handles no gaps, and no record so long that its probability underflows.
 */
#include <math.h>

static double expit(double x) { return 1 / (1 + exp(-x)); }

double cjs(int animals, int occasions, const signed char *records, const double *mass,
           const signed char *male, const double *beta, double *gradient) {
    const int intervals = occasions - 1, slope = intervals, seen = intervals + 1;
    const double detection[2] = {expit(beta[seen]), expit(beta[seen] + beta[seen + 1])};
    double total = 0, survival[occasions], unseen[occasions];
    for (int k = 0; k < intervals + 3; k++) gradient[k] = 0;

    for (int i = 0; i < animals; i++) {
        const signed char *y = records + (long)i * occasions;
        const double p = detection[male[i]], base = beta[0] + beta[slope] * mass[i];
        int first = 0, last = intervals;
        while (!y[first]) first++;
        while (!y[last]) last--;
        for (int t = first; t < intervals; t++) survival[t] = expit(base + (t ? beta[t] : 0));

        /* unseen[t]: the chance of no capture after t, if alive at t. */
        unseen[intervals] = 1;
        for (int t = intervals - 1; t >= last; t--)
            unseen[t] = 1 - survival[t] * (1 - (1 - p) * unseen[t + 1]);

        double chance = unseen[last], weight = 1 / unseen[last], by_survival = 0, by_detection = 0;
        for (int t = first; t < intervals; t++) {
            const double s = survival[t];
            double score;
            if (t < last) {
                chance *= s * (y[t + 1] ? p : 1 - p);
                score = 1 - s;
                by_detection += y[t + 1] - p;
            } else {
                score = weight * s * (1 - s) * ((1 - p) * unseen[t + 1] - 1);
                weight *= s * (1 - p);
                by_detection -= weight * p * unseen[t + 1];
            }
            by_survival += score;
            if (t) gradient[t] += score;
        }
        total += log(chance);
        gradient[0] += by_survival;
        gradient[slope] += by_survival * mass[i];
        gradient[seen] += by_detection;
        gradient[seen + 1] += by_detection * male[i];
    }
    return total;
}
