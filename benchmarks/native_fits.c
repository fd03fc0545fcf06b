/* Four of the fits in C, with their draws: float32, one core, and loops that vectorise.
 * They handle no missing values, empty categories or separation, and take no half steps.
 * Each returns the sum of the last slope's estimates, and adds up its variances too. */

#include <math.h>
#include <stdint.h>

#define LANES 16
#define EACH(i, count) for (int i = 0; i < (count); i++)
#define MOST_STEPS 25
#define TOLERANCE 1e-5f

static uint32_t state[4][LANES];
double variances;

void seed(void) {
    uint64_t value = 1;
    EACH(word, 4) EACH(lane, LANES) {
        value = value * 6364136223846793005u + 1442695040888963407u;
        state[word][lane] = value >> 32;
    }
}

/* Marsaglia's 128-bit xorshift in each lane. The count is rounded up to whole lanes. */
static void uniforms(float *out, int count) {
    for (int at = 0; at < count; at += LANES) EACH(lane, LANES) {
        uint32_t t = state[0][lane] ^ (state[0][lane] << 11), w = state[3][lane];
        EACH(word, 3) state[word][lane] = state[word + 1][lane];
        state[3][lane] = w = w ^ (w >> 19) ^ t ^ (t >> 8);
        out[at + lane] = ((int32_t)(w >> 9) + 0.5f) * 0x1p-23f;
    }
}

/* Box and Muller's method, for an even count. */
static void normals(float *out, int count) {
    float radius[256], angle[256];
    int half = count / 2;
    uniforms(radius, half);
    uniforms(angle, half);
    EACH(i, half) radius[i] = sqrtf(-2 * logf(radius[i]));
    EACH(i, half) out[i] = radius[i] * cosf(6.2831853f * angle[i]);
    EACH(i, half) out[half + i] = radius[i] * sinf(6.2831853f * angle[i]);
}

static inline float expit(float eta) { return 1 / (1 + expf(-eta)); }

static inline float dot(const float *a, const float *b, int count) {
    float sum = 0;
    EACH(i, count) sum += a[i] * b[i];
    return sum;
}

/* Inverts the matrix in place, adds the Newton step to the parameters, and gives its size. */
static inline float newton(int size, float m[size][size], const float *score, float *params) {
    EACH(k, size) {
        float pivot = 1 / m[k][k];
        m[k][k] = 1;
        EACH(j, size) m[k][j] *= pivot;
        EACH(i, size) if (i != k) {
            float factor = m[i][k];
            m[i][k] = 0;
            EACH(j, size) m[i][j] -= factor * m[k][j];
        }
    }
    float largest = 0;
    EACH(i, size) {
        float step = dot(m[i], score, size);
        params[i] += step;
        largest = fmaxf(largest, fabsf(step));
    }
    return largest;
}

/* 200 rows, with two normal covariates that are drawn afresh. */
double logistic(int reps, const float *unused) {
    enum { N = 200 };
    double slopes = 0;
    float x[3][N], y[N + LANES], residual[N], weighted[N], variance[N];
    EACH(i, N) x[0][i] = 1;
    EACH(rep, reps) {
        normals(x[1], N);
        normals(x[2], N);
        uniforms(y, N);
        EACH(i, N) y[i] = y[i] < expit(0.5f * x[1][i] + 0.3f * x[2][i]);
        float b[3] = {0}, score[3], information[3][3];
        EACH(step, MOST_STEPS) {
            EACH(i, N) {
                float p = expit(b[0] + b[1] * x[1][i] + b[2] * x[2][i]);
                residual[i] = y[i] - p;
                variance[i] = p * (1 - p);
            }
            EACH(j, 3) {
                score[j] = dot(x[j], residual, N);
                EACH(i, N) weighted[i] = x[j][i] * variance[i];
                EACH(k, j + 1) information[j][k] = information[k][j] = dot(weighted, x[k], N);
            }
            if (newton(3, information, score, b) < TOLERANCE) break;
        }
        slopes += b[2];
        variances += information[2][2];
    }
    return slopes;
}

/* 188 rows, five categories, and two given covariates. The rows are grouped by their category. */
double proportional_odds(int reps, const float *given) {
    enum { N = 188 };
    const float cuts[4] = {-2.2f, -0.8f, 0.8f, 2.2f};
    double slopes = 0;
    float u[N + LANES], x[2][N], upper[N], lower[N], slope[N], curvature[N], weighted[N];
    int y[N];
    EACH(rep, reps) {
        uniforms(u, N);
        EACH(i, N) {
            float error = logf(u[i] / (1 - u[i])) - 0.7f * given[i] - 0.3f * given[N + i];
            y[i] = (error > cuts[0]) + (error > cuts[1]) + (error > cuts[2]) + (error > cuts[3]);
        }
        int ends[6] = {0}, next[5];
        EACH(i, N) ends[y[i] + 1]++;
        EACH(k, 5) next[k] = ends[k], ends[k + 1] += ends[k];
        EACH(i, N) {
            int at = next[y[i]]++;
            x[0][at] = given[i], x[1][at] = given[N + i];
        }
        float b[6] = {0}, information[6][6];
        EACH(k, 4) b[k] = logf((float)ends[k + 1] / (N - ends[k + 1]));
        EACH(step, MOST_STEPS) {
            float score[6] = {0};
            EACH(j, 6) EACH(k, 6) information[j][k] = 0;
            EACH(k, 5) for (int i = ends[k]; i < ends[k + 1]; i++) {
                upper[i] = k < 4 ? b[k] : 30;
                lower[i] = k > 0 ? b[k - 1] : -30;
            }
            EACH(i, N) {
                float eta = b[4] * x[0][i] + b[5] * x[1][i];
                upper[i] = expit(upper[i] + eta), lower[i] = expit(lower[i] + eta);
                slope[i] = 1 - upper[i] - lower[i];
                curvature[i] = upper[i] * (1 - upper[i]) + lower[i] * (1 - lower[i]);
            }
            EACH(k, 4) {
                float s = 0, c = 0, c0 = 0, c1 = 0;
                for (int i = ends[k]; i < ends[k + 1]; i++) {
                    float v = upper[i] * (1 - upper[i]);
                    s += 1 - upper[i], c += v, c0 += v * x[0][i], c1 += v * x[1][i];
                }
                for (int i = ends[k + 1]; i < ends[k + 2]; i++) {
                    float v = lower[i] * (1 - lower[i]);
                    s -= lower[i], c += v, c0 += v * x[0][i], c1 += v * x[1][i];
                }
                score[k] += s, information[k][k] += c;
                information[k][4] = information[4][k] = c0;
                information[k][5] = information[5][k] = c1;
                if (k == 0) continue;
                float odds = 1 / expm1f(b[k] - b[k - 1]), pull = (ends[k + 1] - ends[k]) * odds;
                float width = pull * (1 + odds);
                score[k] += pull, score[k - 1] -= pull;
                information[k][k] += width, information[k - 1][k - 1] += width;
                information[k][k - 1] = information[k - 1][k] = -width;
            }
            EACH(j, 2) {
                score[4 + j] = dot(x[j], slope, N);
                EACH(i, N) weighted[i] = x[j][i] * curvature[i];
                EACH(k, 2) information[4 + j][4 + k] = dot(weighted, x[k], N);
            }
            if (newton(6, information, score, b) < TOLERANCE) break;
        }
        slopes += b[5];
        variances += information[5][5];
    }
    return slopes;
}

/* 100 clusters of four, with a latent correlation of a half, two arms and a trend. */
double gee(int reps, const float *unused) {
    enum { N = 100, T = 4, M = N * T };
    double slopes = 0;
    float x[3][M], limit[M], y[M], shared[N], r[M], d[3][M], sums[4][N];
    EACH(t, T) EACH(i, N) x[0][t * N + i] = 1, x[1][t * N + i] = i % 2, x[2][t * N + i] = t;
    EACH(i, M) { /* The normal quantile of each probability, by Newton's method. */
        float p = expit(0.5f * x[1][i] - 0.2f * x[2][i]), z = 0;
        EACH(step, 8) z -= (erfcf(-z / sqrtf(2)) / 2 - p) * 2.5066283f * expf(z * z / 2);
        limit[i] = z * sqrtf(2);
    }
    EACH(rep, reps) {
        normals(y, M);
        normals(shared, N);
        EACH(t, T) EACH(i, N) y[t * N + i] = y[t * N + i] + shared[i] < limit[t * N + i] ? 1 : -1;
        float b[3] = {0}, score[3], information[3][3], pooled = 0;
        EACH(step, MOST_STEPS) {
            EACH(i, M) {
                float root = expf(-y[i] * (b[0] + b[1] * x[1][i] + b[2] * x[2][i]) / 2);
                r[i] = y[i] * root;
                EACH(j, 3) d[j][i] = x[j][i] * root / (1 + root * root);
            }
            EACH(j, 4) {
                const float *v = j < 3 ? d[j] : r;
                EACH(i, N) sums[j][i] = v[i] + v[N + i] + v[2 * N + i] + v[3 * N + i];
            }
            float alpha = step ? (dot(sums[3], sums[3], N) / dot(r, r, M) - 1) / (T - 1) : 0;
            pooled = alpha / (1 + (T - 1) * alpha);
            EACH(j, 3) {
                score[j] = dot(d[j], r, M) - pooled * dot(sums[j], sums[3], N);
                EACH(k, j + 1) information[j][k] = information[k][j] =
                    dot(d[j], d[k], M) - pooled * dot(sums[j], sums[k], N);
            }
            if (newton(3, information, score, b) < TOLERANCE) break;
        }
        EACH(j, 3) EACH(i, N) {
            sums[j][i] *= -pooled * sums[3][i];
            EACH(t, T) sums[j][i] += d[j][t * N + i] * r[t * N + i];
        }
        EACH(j, 3) EACH(k, 3)
            variances += information[2][j] * dot(sums[j], sums[k], N) * information[k][2];
        slopes += b[2];
    }
    return slopes;
}

/* The README's trial, whose size is given[0]. It draws each row, and then fits the six counts. */
double two_arms(int reps, const float *given) {
    enum { BLOCK = 1024 };
    const int each = given[0] / 2;
    double slopes = 0;
    float u[BLOCK];
    EACH(rep, reps) {
        float counts[2][3], b[3] = {0}, information[3][3];
        EACH(arm, 2) {
            const float low = expit(-1 + 0.7f * arm), high = expit(1 + 0.7f * arm);
            int first = 0, last = 0;
            for (int at = 0; at < each; at += BLOCK) {
                int size = each - at < BLOCK ? each - at : BLOCK;
                uniforms(u, size);
                EACH(i, size) first += u[i] < low, last += u[i] > high;
            }
            counts[arm][0] = first, counts[arm][1] = each - first - last, counts[arm][2] = last;
        }
        EACH(k, 2) {
            float outer = counts[0][2 * k] + counts[1][2 * k];
            b[k] = (1 - 2 * k) * logf(outer / (2 * each - outer));
        }
        EACH(step, MOST_STEPS) {
            float score[3] = {0};
            EACH(j, 3) EACH(k, 3) information[j][k] = 0;
            EACH(arm, 2) {
                float low = expit(b[0] + arm * b[2]), high = expit(b[1] + arm * b[2]);
                float v = low * (1 - low), w = high * (1 - high), p[3] = {low, high - low, 1 - high};
                float change[3][3] = {{v, 0, arm * v}, {-v, w, arm * (w - v)}, {0, -w, -arm * w}};
                EACH(y, 3) EACH(j, 3) {
                    score[j] += counts[arm][y] * change[y][j] / p[y];
                    EACH(k, 3) information[j][k] += each * change[y][j] * change[y][k] / p[y];
                }
            }
            if (newton(3, information, score, b) < TOLERANCE) break;
        }
        slopes += b[2];
        variances += information[2][2];
    }
    return slopes;
}
